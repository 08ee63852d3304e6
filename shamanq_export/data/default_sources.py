"""The text of a run that names none: data sets where the Hub serves them, and synthetic text."""

from collections.abc import Callable, Sequence

from ..config.settings import Recipe
from ..model.origin import Tokenizer
from ..processes import ALONE, ProcessGroup
from ..progress import Progress
from .calibration import Calibration
from .sources import SELF, HubError, split_weight

SYNTHETIC_SHARES = {"self": 1, "mix": 1 / 3, "wikitext": 0}  # roughly, for each `default_text`

_ENCYCLOPAEDIA = "Salesforce/wikitext:wikitext-2-raw-v1:train"
_WEB = "allenai/c4:en:train"
_CONVERSATIONS = "HuggingFaceH4/ultrachat_200k:default:train_sft"
_ONLY_SYNTHETIC = (
    "the teacher writes all of the text. Real text gives a better model: name some with "
    "--calibration, beside `self`"
)


def synthetic_share_of(sources: Sequence[str], recipe: Recipe) -> float:
    """Return the share of the text that the teacher writes. No sources stand for the default."""
    if not sources:
        return SYNTHETIC_SHARES[recipe.sources.default_text]
    weights = dict(map(split_weight, sources))
    return float(weights.get(SELF, 0) / sum(weights.values()))


def default_sources(recipe: Recipe, tokenizer: Tokenizer) -> list[str]:
    if recipe.sources.default_text == "self":
        return [SELF]
    if recipe.sources.default_text == "wikitext":
        return [_ENCYCLOPAEDIA]
    mix = [_ENCYCLOPAEDIA, _WEB]
    if tokenizer.chat_template:
        mix.append(_CONVERSATIONS)
    if recipe.text.self_text == "prompted":
        mix.append(SELF)
    return mix


def read_default_text(
    read: Callable[[Sequence[str]], Calibration],
    *,
    recipe: Recipe,
    tokenizer: Tokenizer,
    progress: Progress,
    begun_with: Sequence[str] = (),
    group: ProcessGroup = ALONE,
    with_synthetic: bool = True,
) -> Calibration:
    """Read the default sources, and leave out a data set that the Hub does not serve.

    Without `with_synthetic`, the teacher writes text only if no other source is left.
    """
    usual = default_sources(recipe, tokenizer)
    if SELF in usual and begun_with and set(begun_with) <= set(usual):
        return read(begun_with)  # as the run began, though the Hub or the machine may have changed
    sources = [source for source in usual if with_synthetic or source != SELF]
    while True:
        failure = None
        try:
            calibration = read(sources)
        except HubError as error:
            failure = error
        # If any process cannot get a data set, all of them leave it out.
        failure = next((error for error in group.gather(failure) if error), None)
        if failure is None:
            return calibration
        remaining = [source for source in sources if source.partition(":")[0] != failure.data_set]
        if SELF not in usual or remaining == sources:
            raise failure
        sources = remaining or [SELF]
        instead = _ONLY_SYNTHETIC if sources == [SELF] else "the other sources take its share"
        progress.warn(f"The Hub did not serve {failure.data_set}, so {instead}.")
