"""The calibration text of a run: read first, so that a bad source fails before any long work."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..models.teacher import Model, Tokenizer
from ..progress import Progress
from ..recipe.settings import Recipe
from ..seeds import generator_for
from .prompts import PromptGenerator
from .sampling import Sampler
from .sources import SELF, SourceReader, names_a_data_set, split_weight
from .tokens import added_around
from .windows import Corpus, fingerprint, interleave, share_out, tokenize

Writer = Callable[[int, torch.Generator], Tensor]  # has the teacher write so many windows

_CHARACTERS_STREAMED_PER_TOKEN = 40  # about ten times the text, to draw windows from
_TOKENS_READ_PER_TOKEN, _LEAST_BYTES_PER_TOKEN = 10, 2
_STARTING_WINDOWS = 1024  # of each source, that samples start from
_HOLD_OUT_ONE_IN = 8  # windows of a source, at the most


@dataclass(frozen=True, slots=True)
class Calibration:
    recipe: Recipe
    corpora: list[Corpus]
    from_teacher: bool
    sha256: str | None  # of the corpora
    weights: Sequence[float] = ()  # of the corpora and then the teacher; empty if all are equal

    @property
    def tokens(self) -> int:
        return sum(corpus.tokens for corpus in self.corpora)

    @property
    def sources(self) -> list[str]:
        return [corpus.source for corpus in self.corpora] + [SELF] * self.from_teacher

    def sampler(self, model: Model, tokenizer: Tokenizer, *, held_out: bool = False) -> Sampler:
        """Its samples start from real text, of the same side as they are."""
        recipe, length = self.recipe, self.recipe.seq_len
        pairs = zip(self.corpora, self.partitions(), strict=True)
        parts = [self._cut(c, sides[held_out][:_STARTING_WINDOWS]) for c, sides in pairs]
        real = torch.cat([torch.empty(0, length, dtype=torch.long), *parts])
        prompted = recipe.self_text == "prompted"
        prompts = PromptGenerator(model, tokenizer, real) if prompted else None
        return Sampler(model, tokenizer, length, recipe.self_length, prompts)

    def shares(self) -> list[int]:
        """How many samples each corpus gives, and then the teacher."""
        available = [len(usable) for usable, _ in self.partitions()]
        available.append(self.recipe.samples * self.from_teacher)
        return share_out(self.recipe.samples, available, self.weights)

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

    def samples(self, write: Writer) -> Tensor:
        """[samples, tokens]"""
        recipe, (*shares, sampled) = self.recipe, self.shares()
        generator = generator_for(recipe.seed, "calibration")
        parts = []
        for corpus, (usable, _), share in zip(self.corpora, self.partitions(), shares, strict=True):
            order = torch.randperm(corpus.count_windows(recipe.seq_len), generator=generator)
            parts.append(self._cut(corpus, order[torch.isin(order, usable)][:share]))
        if sampled:
            parts.append(write(sampled, generator))
        return interleave(parts)

    def held_out(self, samples: Tensor, write: Writer, progress: Progress) -> Tensor:
        """[windows, tokens], none of them among the `samples`."""
        recipe, sampled = self.recipe, self._held_out_shares()[-1]
        pairs = zip(self.corpora, self.partitions(), strict=True)
        windows = [ids for corpus, (_, held) in pairs for ids in self._cut(corpus, held)]
        unseen = [ids[None] for ids in windows if not (samples == ids).all(1).any()]
        if not unseen and not sampled:
            progress.note("There is no text to spare, so samples from the teacher are held out.")
            sampled = recipe.held_out_samples
        if sampled:
            unseen.append(write(sampled, generator_for(0, "held out")))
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
    mixed_above = _LEAST_BYTES_PER_TOKEN * tokens_to_read(recipe)
    return SourceReader(encoding, progress.warn, characters, "train", recipe.join_rows, mixed_above)


def tokens_to_read(recipe: Recipe) -> float:
    """Return how much of a local source the samples are drawn from."""
    wanted = _TOKENS_READ_PER_TOKEN * recipe.samples * recipe.seq_len
    return max(recipe.source_tokens, wanted) if recipe.source_tokens else math.inf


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
    reader, stored = reader_for(recipe, encoding, progress), stored or {}

    def read(source: str) -> Corpus:
        enough = math.inf if names_a_data_set(source) else tokens_to_read(recipe)
        corpus = tokenize(source, reader.documents(source), tokenizer, rows, progress.warn, enough)
        if corpus.goes_on:
            progress.note(f"The samples are drawn from the first {enough:,} tokens of {source}.")
        return corpus

    weighed = [*map(split_weight, sources)]
    weights = [weight for name, weight in weighed if name != SELF]
    weights.append(dict(weighed).get(SELF, min(weights, default=1.0)))
    corpora = [
        replace(stored[source], start=tuple(added_around(tokenizer)[0]))
        if source in stored
        else read(source)
        for source, _ in weighed
        if source != SELF
    ]
    sha256 = fingerprint(corpora) if corpora else None
    unequal = weights if len(set(weights)) > 1 else []
    calibration = Calibration(recipe, corpora, SELF in dict(weighed), sha256, unequal)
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
