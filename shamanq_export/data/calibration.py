"""The calibration text of a run: read first, so that a bad source fails before any long work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..models.teacher import Model, Tokenizer
from ..progress import Progress
from ..recipe.settings import Recipe
from ..seeds import generator_for
from .sampling import sample_windows
from .sources import SELF, SourceReader
from .windows import Corpus, fingerprint, interleave, share_out, tokenize

_ENCYCLOPAEDIA = "Salesforce/wikitext:wikitext-2-raw-v1:train"
_WEB = "allenai/c4:en:train"
_CONVERSATIONS = "HuggingFaceH4/ultrachat_200k:default:train_sft"
_CHARACTERS_STREAMED_PER_TOKEN = 40  # about ten times the text, to draw windows from
_HOLD_OUT_ONE_IN = 8  # windows of a source, at the most


@dataclass(frozen=True, slots=True)
class Calibration:
    recipe: Recipe
    corpora: list[Corpus]
    from_teacher: bool
    sha256: str | None  # of the corpora

    @property
    def tokens(self) -> int:
        return sum(corpus.tokens for corpus in self.corpora)

    def shares(self) -> list[int]:
        """How many samples each corpus gives, and then the teacher."""
        available = [len(usable) for usable, _ in self.partitions()]
        return share_out(self.recipe.samples, [*available, self.recipe.samples * self.from_teacher])

    def partitions(self) -> list[tuple[Tensor, Tensor]]:
        """The numbers of each corpus's windows: those to learn from, and those held out.

        No seed has a say, so what a run held out is still unseen when `tune` goes on from it.
        """
        length, partitions = self.recipe.seq_len, []
        for corpus, count in zip(self.corpora, self._held_out_shares(), strict=False):
            windows = corpus.count_windows(length)
            apart = max(windows - 2, 0)  # the last two may overlap
            order = torch.randperm(apart, generator=generator_for(0, "held out"))
            usable = torch.cat([order[count:].sort().values, torch.arange(apart, windows)])
            partitions.append((usable, order[:count]))
        return partitions

    def samples(self, model: Model, tokenizer: Tokenizer, progress: Progress) -> Tensor:
        """[samples, tokens]"""
        recipe, (*shares, sampled) = self.recipe, self.shares()
        generator = generator_for(recipe.seed, "calibration")
        parts = []
        for corpus, (usable, _), share in zip(self.corpora, self.partitions(), shares, strict=True):
            order = torch.randperm(corpus.count_windows(recipe.seq_len), generator=generator)
            parts.append(self._cut(corpus, order[torch.isin(order, usable)][:share]))
        if sampled:
            shape = sampled, recipe.seq_len
            parts.append(
                sample_windows(model, tokenizer, shape, recipe.self_length, generator, progress)
            )
        return interleave(parts)

    def held_out(
        self, samples: Tensor, model: Model, tokenizer: Tokenizer, progress: Progress
    ) -> Tensor:
        """[windows, tokens], none of them among the `samples`."""
        recipe, sampled = self.recipe, self._held_out_shares()[-1]
        pairs = zip(self.corpora, self.partitions(), strict=True)
        windows = [ids for corpus, (_, held) in pairs for ids in self._cut(corpus, held)]
        unseen = [ids[None] for ids in windows if not (samples == ids).all(1).any()]
        if not unseen and not sampled:
            progress.note("There is no text to spare, so samples from the teacher are held out.")
            sampled = recipe.held_out_samples
        if sampled:
            shape, generator = (sampled, recipe.seq_len), generator_for(0, "held out")
            unseen.append(
                sample_windows(model, tokenizer, shape, recipe.self_length, generator, progress)
            )
        return torch.cat(unseen)

    def _held_out_shares(self) -> list[int]:
        wanted, length = self.recipe.held_out_samples, self.recipe.seq_len
        spare = [corpus.count_windows(length) // _HOLD_OUT_ONE_IN for corpus in self.corpora]
        return share_out(wanted, [*spare, wanted * self.from_teacher])

    def _cut(self, corpus: Corpus, numbers: Tensor) -> Tensor:
        windows = [corpus.window(number, self.recipe.seq_len) for number in numbers.tolist()]
        return torch.stack(windows) if windows else numbers.new_empty(0, self.recipe.seq_len)


def reader_for(recipe: Recipe, encoding: str | None, progress: Progress) -> SourceReader:
    characters = recipe.samples * recipe.seq_len * _CHARACTERS_STREAMED_PER_TOKEN
    return SourceReader(encoding, progress.warn, characters, join_rows=recipe.join_rows)


def read_calibration(
    sources: Sequence[str],
    recipe: Recipe,
    tokenizer: Tokenizer,
    rows: int,
    encoding: str | None,
    progress: Progress,
    stored: Mapping[str, Corpus] | None = None,
) -> Calibration:
    """A source in `stored` is not read again."""
    sources, stored = sources or default_sources(recipe, tokenizer), stored or {}
    reader = reader_for(recipe, encoding, progress)
    corpora = [
        stored.get(source) or tokenize(source, reader.read(source), tokenizer, rows)
        for source in sources
        if source != SELF
    ]
    calibration = Calibration(
        recipe, corpora, SELF in sources, fingerprint(corpora) if corpora else None
    )
    if (windows := sum(calibration.shares())) < recipe.samples:
        progress.warn(
            f"The calibration text fills {windows} of the {recipe.samples} windows asked for. "
            "More text gives a better model."
        )
    return calibration


def warn_if_thin(windows: Tensor, widest: int, progress: Progress) -> None:
    pairs = torch.stack([windows[:, :-1].flatten(), windows[:, 1:].flatten()], 1)
    if (distinct := len(pairs.unique(dim=0))) < widest:
        progress.warn(
            f"Too little calibration data: {windows.numel():,} tokens with {distinct:,} distinct "
            f"pairs, for layers up to {widest:,} wide. Give more text, and more varied text."
        )


def default_sources(recipe: Recipe, tokenizer: Tokenizer) -> list[str]:
    mix = [_ENCYCLOPAEDIA, _WEB] + ([_CONVERSATIONS] if tokenizer.chat_template else [])
    return {"self": [SELF], "wikitext": [_ENCYCLOPAEDIA], "mix": mix}[recipe.default_text]
