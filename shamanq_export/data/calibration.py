"""The calibration text of a run. It is read first, so that a bad source fails before long work."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..config.settings import Recipe
from ..model.origin import Model, Tokenizer
from ..progress import Progress
from ..seeds import generator_for
from .corpus import Corpus, fingerprint, interleave, share_out, tokenize
from .prompts import PromptGenerator
from .sources import SELF, SourceReader, names_a_data_set, split_weight
from .synthetic import TextWriter
from .tokens import added_around

Write = Callable[[int, torch.Generator], Tensor]  # has the teacher write so many sequences

# A source is read for about ten times the text that the samples take, to draw them from.
_CHARACTERS_READ_PER_TOKEN = 40
_TOKENS_READ_PER_TOKEN = 10
_LEAST_BYTES_PER_TOKEN = 2
_STARTING_SEQUENCES = 1024  # of each source, that synthetic texts may start from
_HOLD_OUT_ONE_IN = 8  # sequences of a source, at the most


class Split(NamedTuple):
    """The indices of a corpus's sequences."""

    usable: Tensor  # to learn from
    held_out: Tensor


@dataclass(frozen=True, slots=True, kw_only=True)
class Calibration:
    recipe: Recipe
    corpora: list[Corpus]
    from_teacher: bool  # synthetic text is one of the sources
    sha256: str | None  # of the corpora
    weights: Sequence[float] = ()  # of the corpora and then the synthetic text; empty if all equal

    @property
    def tokens(self) -> int:
        return sum(corpus.tokens for corpus in self.corpora)

    @property
    def sources(self) -> list[str]:
        names = [corpus.source for corpus in self.corpora]
        return [*names, SELF] if self.from_teacher else names

    def writer(self, model: Model, tokenizer: Tokenizer, *, held_out: bool = False) -> TextWriter:
        """Return a writer of synthetic text.

        Its texts may start from real text. Held-out ones start only from held-out text.
        """
        settings = self.recipe.text
        prompts = None
        if settings.self_text == "prompted":
            starts = [torch.empty(0, settings.seq_len, dtype=torch.long)]
            for corpus, split in zip(self.corpora, self.splits(), strict=True):
                indices = split.held_out if held_out else split.usable
                starts.append(self._cut(corpus, indices[:_STARTING_SEQUENCES]))
            prompts = PromptGenerator(model, tokenizer, torch.cat(starts))
        return TextWriter(model, tokenizer, settings.seq_len, settings.self_length, prompts)

    def shares(self) -> list[int]:
        """Return how many samples each corpus gives, and then how many are synthetic."""
        samples = self.recipe.text.samples
        available = [len(split.usable) for split in self.splits()]
        available.append(samples if self.from_teacher else 0)
        return share_out(samples, available, self.weights)

    def splits(self) -> list[Split]:
        """Divide each corpus into usable and held-out sequences.

        The seed plays no part. So what a run held out is still unseen when `tune` goes on from it.
        """
        splits = []
        for corpus, count in zip(self.corpora, self._held_out_shares(), strict=False):
            total = corpus.count_sequences(self.recipe.text.seq_len)
            separate = max(total - 2, 0)  # the last two may overlap, so neither is held out
            order = torch.randperm(separate, generator=generator_for(0, "held out"))
            usable = torch.cat([order[count:].sort().values, torch.arange(separate, total)])
            splits.append(Split(usable, order[:count]))
        return splits

    def samples(self, write: Write) -> Tensor:
        """Draw the calibration samples, [samples, tokens]."""
        settings = self.recipe.text
        *shares, synthetic = self.shares()
        generator = generator_for(settings.seed, "calibration")
        parts = []
        for corpus, split, share in zip(self.corpora, self.splits(), shares, strict=True):
            order = torch.randperm(corpus.count_sequences(settings.seq_len), generator=generator)
            parts.append(self._cut(corpus, order[torch.isin(order, split.usable)][:share]))
        if synthetic:
            parts.append(write(synthetic, generator))
        return interleave(parts)

    def held_out(self, samples: Tensor, write: Write, progress: Progress) -> Tensor:
        """Return the held-out sequences, [sequences, tokens]. None equals one of the `samples`."""
        unseen = []
        for corpus, split in zip(self.corpora, self.splits(), strict=True):
            for ids in self._cut(corpus, split.held_out):
                if not (samples == ids).all(1).any():
                    unseen.append(ids[None])
        synthetic = self._held_out_shares()[-1]
        if not unseen and not synthetic:
            progress.note("There is no text to spare, so synthetic text is held out.")
            synthetic = self.recipe.text.held_out_samples
        if synthetic:
            unseen.append(write(synthetic, generator_for(0, "held out")))
        return torch.cat(unseen)

    def _held_out_shares(self) -> list[int]:
        settings = self.recipe.text
        spare = [
            corpus.count_sequences(settings.seq_len) // _HOLD_OUT_ONE_IN for corpus in self.corpora
        ]
        spare.append(settings.held_out_samples if self.from_teacher else 0)
        return share_out(settings.held_out_samples, spare)

    def _cut(self, corpus: Corpus, indices: Tensor) -> Tensor:
        length = self.recipe.text.seq_len
        sequences = [corpus.sequence(index, length) for index in indices.tolist()]
        return torch.stack(sequences) if sequences else indices.new_empty(0, length)


def reader_for(recipe: Recipe, encoding: str | None, progress: Progress) -> SourceReader:
    return SourceReader(
        encoding=encoding,
        warn=progress.warn,
        hub_characters=recipe.text.samples * recipe.text.seq_len * _CHARACTERS_READ_PER_TOKEN,
        join_rows=recipe.sources.join_rows,
        mixed_above=_LEAST_BYTES_PER_TOKEN * _tokens_to_read(recipe),
    )


def read_calibration(
    sources: Sequence[str],
    *,
    recipe: Recipe,
    tokenizer: Tokenizer,
    vocabulary: int,
    encoding: str | None = None,
    progress: Progress,
    known: Mapping[str, Corpus] | None = None,
) -> Calibration:
    """Read and tokenize the sources. One that is `known` is not read again."""
    reader = reader_for(recipe, encoding, progress)

    def read(source: str) -> Corpus:
        if known and source in known:
            return replace(known[source], start=tuple(added_around(tokenizer).before))
        enough = math.inf if names_a_data_set(source) else _tokens_to_read(recipe)
        documents = reader.documents(source)
        corpus = tokenize(source, documents, tokenizer, vocabulary, progress.warn, enough)
        if corpus.goes_on:
            progress.note(f"The samples are drawn from the first {enough:,} tokens of {source}.")
        return corpus

    weighted = [split_weight(source) for source in sources]
    corpora = [read(name) for name, _ in weighted if name != SELF]
    weights = [weight for name, weight in weighted if name != SELF]
    weights.append(dict(weighted).get(SELF, min(weights, default=1.0)))
    calibration = Calibration(
        recipe=recipe,
        corpora=corpora,
        from_teacher=SELF in dict(weighted),
        sha256=fingerprint(corpora) if corpora else None,
        weights=weights if len(set(weights)) > 1 else [],
    )
    filled = sum(calibration.shares())
    if filled < recipe.text.samples:
        progress.warn(
            f"The calibration text fills {filled} of the {recipe.text.samples} samples asked for. "
            "More text gives a better model."
        )
    return calibration


def warn_if_thin(samples: Tensor, widest: int, progress: Progress) -> None:
    """Warn if the text has fewer distinct pairs of tokens than the widest layer has inputs."""
    pairs = torch.stack([samples[:, :-1].flatten(), samples[:, 1:].flatten()], 1)
    distinct = len(pairs.unique(dim=0))
    if distinct < widest:
        progress.warn(
            f"Too little calibration data: {samples.numel():,} tokens with {distinct:,} distinct "
            f"pairs, for layers up to {widest:,} wide. Give more text, and more varied text."
        )


def _tokens_to_read(recipe: Recipe) -> float:
    """Return how much of a local source the samples are drawn from."""
    if not recipe.sources.source_tokens:
        return math.inf
    wanted = _TOKENS_READ_PER_TOKEN * recipe.text.samples * recipe.text.seq_len
    return max(recipe.sources.source_tokens, wanted)
