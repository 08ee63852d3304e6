"""The sequences that a training sees, made as they are needed: a budget can be of any size."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count, islice

import torch
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.sizes import ceil_div

from ..config.settings import Recipe
from ..model.origin import Tokenizer
from ..processes import ProcessGroup
from ..progress import Progress
from ..seeds import generator_for, shuffled_epochs
from .calibration import Calibration
from .corpus import Corpus, fingerprint, share_out, tokenize, tokenize_in_parts
from .sources import HubError, SourceReader, names_a_data_set
from .synthetic import TextWriter


@dataclass(frozen=True, slots=True)
class TrainingSequence:
    ids: Tensor
    position: int  # in the whole training
    is_augmented: bool  # text that would be seen too often is changed first
    sample: int | None = None  # which of the calibration samples it is, if any


@dataclass(frozen=True, slots=True)
class Supply:
    """One source's sequences, without end."""

    sequences_from: Callable[[int], Iterator[Tensor]]  # skips so many first
    size: int | None  # after so many they repeat; None if they never do, or it is not known
    weight: float = 1.0


def sequences_of_samples(samples: Tensor, recipe: Recipe, start: int) -> Iterator[TrainingSequence]:
    """Yield a training that has no budget: augmented samples, and then epochs of plain ones."""
    seed = recipe.text.seed
    augmented_count = recipe.training.varied_windows
    augmented_epochs = ceil_div(augmented_count, len(samples))
    augmented = shuffled_epochs(len(samples), augmented_epochs, generator_for(seed, "sources"))
    plain = shuffled_epochs(
        len(samples), recipe.training.distill_epochs, generator_for(seed, "order")
    )
    order = augmented[:augmented_count] + plain
    for position in range(start, len(order)):
        sample = order[position]
        yield TrainingSequence(samples[sample], position, position < augmented_count, sample)


def sequences_of_budget(
    supplies: Sequence[Supply], *, length: int, epochs: int, start: int, earlier: int = 0
) -> Iterator[TrainingSequence]:
    """Yield a training of `length` sequences, which the supplies share by their weights.

    Each gives its text unchanged at most `epochs` times. What they cannot fill is augmented text,
    and comes first. Earlier runs have used `earlier` sequences, so this one goes on after those.
    """
    available = [length if supply.size is None else epochs * supply.size for supply in supplies]
    plain = share_out(length, available, [supply.weight for supply in supplies])
    plain_count = sum(plain)
    augmented_count = length - plain_count
    augmented = [share * supply.weight for share, supply in zip(plain, supplies, strict=True)]
    turns = chain(islice(_turns(augmented), augmented_count), islice(_turns(plain), plain_count))
    taken = Counter(islice(turns, start))
    sources = [
        supply.sequences_from(taken[index] + earlier * plain[index] // plain_count)
        for index, supply in enumerate(supplies)
    ]
    for position, index in enumerate(turns, start):
        yield TrainingSequence(next(sources[index]), position, position < augmented_count)


def corpus_supplies(
    calibration: Calibration, reader: SourceReader, tokenizer: Tokenizer, vocabulary: int
) -> list[Supply]:
    """Return a supply for each source, with all of its text but what is held out."""
    supplies = []
    splits = calibration.splits()
    for index, corpus in enumerate(calibration.corpora):
        source = _CorpusSource(
            index=index,
            corpus=corpus,
            usable=splits[index].usable,
            recipe=calibration.recipe,
            reader=reader,
            tokenizer=tokenizer,
            vocabulary=vocabulary,
        )
        if corpus.goes_on or names_a_data_set(corpus.source):
            supplies.append(Supply(source.reading_on, size=None))
        else:
            supplies.append(Supply(source.repeating, size=len(source.usable)))
    return supplies


def synthetic_supply(writer: TextWriter, expected: int, seed: int, group: ProcessGroup) -> Supply:
    """Return a supply of synthetic text, of which about `expected` sequences will be taken.

    Each process writes a batch at a time, and all of them get all batches.
    """
    for_each_process = max(1, ceil_div(expected, group.size))
    batches = ceil_div(for_each_process, writer.sequences_in_a_batch())
    batch_size = ceil_div(for_each_process, batches)  # equal, so that the last is not mostly waste

    def from_batch(first: int) -> Iterator[Tensor]:
        for number in count(first, group.size):
            generator = generator_for(seed, "stream", batch_size, number + group.rank)
            yield from torch.cat(group.gather(writer.write(batch_size, generator, Progress())))

    def sequences_from(start: int) -> Iterator[Tensor]:
        return islice(from_batch(start // batch_size), start % batch_size, None)

    return Supply(sequences_from, size=None)


@dataclass(frozen=True, slots=True, kw_only=True)
class _CorpusSource:
    index: int
    corpus: Corpus
    usable: Tensor  # the indices of its sequences that are not held out
    recipe: Recipe
    reader: SourceReader
    tokenizer: Tokenizer
    vocabulary: int

    def repeating(self, start: int) -> Iterator[Tensor]:
        """Go over the text that was read, epoch after epoch."""
        first_epoch, offset = divmod(start, len(self.usable))
        return islice(chain.from_iterable(map(self._epoch, count(first_epoch))), offset, None)

    def reading_on(self, start: int) -> Iterator[Tensor]:
        """Go over the text that was read, then over the rest of the source, and so on."""
        epochs = (chain(self._epoch(number), self._unread()) for number in count())
        done = start
        try:
            for ids in islice(chain.from_iterable(epochs), start, None):
                yield ids
                done += 1
        except HubError:
            self.reader.warn(
                f"The Hub gives no more of {self.corpus.source}, so the {self.corpus.tokens:,} "
                "tokens that were read are used again."
            )
            yield from self.repeating(done)

    def _epoch(self, number: int) -> Iterator[Tensor]:
        generator = generator_for(self.recipe.text.seed, "epoch", self.index, number)
        order = self.usable[torch.randperm(len(self.usable), generator=generator)]
        return (self.corpus.sequence(int(index), self.recipe.text.seq_len) for index in order)

    def _unread(self) -> Iterator[Tensor]:
        """Read the source again in parts, and yield the sequences beyond the corpus's end."""
        length = self.recipe.text.seq_len
        to_skip = len(self.corpus.ids)
        for number, part in enumerate(self._parts()):
            is_first_of_a_file = number == 0 and self.corpus.goes_on
            if is_first_of_a_file and fingerprint([part]) != fingerprint([self.corpus]):
                raise ShamanQError(
                    f"{self.corpus.source} changed while the run was reading it. Put the earlier "
                    "text back, and run the same command again."
                )
            rest = replace(self.corpus, ids=part.ids[to_skip:])
            to_skip = max(to_skip - len(part.ids), 0)
            total = rest.count_whole_sequences(length) if len(rest.ids) >= length else 0
            generator = generator_for(self.recipe.text.seed, "stretch", number)
            for index in torch.randperm(total, generator=generator).tolist():
                yield rest.sequence(index, length)

    def _parts(self) -> Iterator[Corpus]:
        source = self.corpus.source
        if self.corpus.goes_on:
            yield from tokenize_in_parts(
                source,
                self.reader.documents(source),
                self.tokenizer,
                self.vocabulary,
                warn=lambda _: None,
                size=len(self.corpus.ids),
            )
        else:
            for documents in self.reader.data_set_parts(source):
                yield tokenize(source, documents, self.tokenizer, self.vocabulary)


def _turns(shares: Sequence[float]) -> Iterator[int]:
    """Yield indices without end, each as often as its share says, and spread evenly."""
    taken = {index: 0.5 for index, share in enumerate(shares) if share}
    while True:
        index = min(taken, key=lambda index: taken[index] / shares[index])
        taken[index] += 1
        yield index
