"""The text of a run that names none: data sets where the Hub serves them, and the teacher's own."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..data.calibration import Calibration
from ..data.sources import SELF, HubError
from ..models.teacher import Tokenizer
from ..processes import ALONE, ProcessGroup
from ..progress import Progress
from ..recipe.settings import Recipe
from ..runs.record import Record

_ENCYCLOPAEDIA = "Salesforce/wikitext:wikitext-2-raw-v1:train"
_WEB = "allenai/c4:en:train"
_CONVERSATIONS = "HuggingFaceH4/ultrachat_200k:default:train_sft"
DATA_SETS = _ENCYCLOPAEDIA, _WEB, _CONVERSATIONS
SAMPLED_SHARES = {"self": 1, "mix": 1 / 3, "wikitext": 0}  # roughly, of each default text
_ONLY_SAMPLES = (
    "the teacher writes all of the text. Real text gives a better model: name some with "
    "--calibration, beside `self`"
)


def default_sources(recipe: Recipe, tokenizer: Tokenizer) -> list[str]:
    mix = [_ENCYCLOPAEDIA, _WEB] + ([_CONVERSATIONS] if tokenizer.chat_template else [])
    mix += [SELF] if recipe.self_text == "prompted" else []
    return {"self": [SELF], "wikitext": [_ENCYCLOPAEDIA], "mix": mix}[recipe.default_text]


def with_fresh_windows(recipe: Recipe) -> Recipe:
    """The mix never runs out, so new windows take the place of varied ones."""
    if recipe.default_text == "mix" and recipe.self_text == "prompted" and recipe.varied_windows:
        return replace(recipe, tokens=recipe.tokens or recipe.training_windows * recipe.seq_len)
    return recipe


def read_default_text(
    read: Callable[[Sequence[str]], Calibration],
    recipe: Recipe,
    tokenizer: Tokenizer,
    begun: Record | None,
    progress: Progress,
    group: ProcessGroup = ALONE,
    *,
    writes: bool = True,
) -> Calibration:
    """Unless the teacher `writes`, its own text is only the last resort."""
    usual = default_sources(recipe, tokenizer)
    if SELF in usual and begun and begun.sources and set(begun.sources) <= set(usual):
        return read(begun.sources)  # as it began, though the Hub or the machine may have changed
    sources = [source for source in usual if writes or source != SELF]
    while True:
        failure = None
        try:
            calibration = read(sources)
        except HubError as error:
            failure = error
        # What one process cannot get, all leave out.
        if not (failure := next(filter(None, group.gather(failure)), None)):
            return calibration
        left = [source for source in sources if source.partition(":")[0] != failure.data_set]
        if SELF not in usual or left == sources:
            raise failure
        sources = left or [SELF]
        instead = _ONLY_SAMPLES if sources == [SELF] else "the other sources take its share"
        progress.warn(f"The Hub did not serve {failure.data_set}, so {instead}.")
