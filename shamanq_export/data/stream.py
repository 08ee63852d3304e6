"""The windows that training sees, in order, with no list of them: a budget can be of any size."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count, islice

import torch
from torch import Tensor

from ..method.tuning import shuffled
from ..models.teacher import Tokenizer
from ..processes import ProcessGroup
from ..progress import Progress
from ..recipe.settings import Recipe
from ..seeds import generator_for
from .calibration import Calibration
from .sampling import Sampler
from .sources import HubError, SourceReader, names_a_data_set
from .windows import Corpus, share_out, stretches, tokenize


@dataclass(frozen=True, slots=True)
class Window:
    ids: Tensor
    number: int  # its place in the stream
    varied: bool  # text that is seen too often is varied first
    sample: int | None = None  # which of the calibration samples it is, if any


@dataclass(frozen=True, slots=True)
class Supply:
    """A source's windows without end, from any one of them on."""

    windows: Callable[[int], Iterator[Tensor]]
    size: int | None  # after so many they repeat; None if that is not known, or never
    weight: float = 1.0


def sample_stream(samples: Tensor, recipe: Recipe, start: int) -> Iterator[Window]:
    """With no budget of tokens: the varied windows, and then the epochs."""
    rounds = -(-recipe.varied_windows // len(samples))
    varied = shuffled(len(samples), rounds, generator_for(recipe.seed, "sources"))
    plain = shuffled(len(samples), recipe.distill_epochs, generator_for(recipe.seed, "order"))
    order = enumerate(varied[: recipe.varied_windows] + plain)
    for number, sample in islice(order, start, None):
        yield Window(samples[sample], number, number < recipe.varied_windows, sample)


def budget_stream(
    supplies: Sequence[Supply],
    windows: int,
    epochs: int,
    start: int,
    earlier: int = 0,
) -> Iterator[Window]:
    """Sources share the budget by weight, and each gives its text as it is up to `epochs` times.

    What none can fill is varied text, and comes first. An earlier run took `earlier` windows.
    """
    available = [windows if s.size is None else epochs * s.size for s in supplies]
    plain = share_out(windows, available, [supply.weight for supply in supplies])
    varied = windows - sum(plain)
    weighed = [share * supply.weight for share, supply in zip(plain, supplies, strict=True)]
    turns = chain(islice(_dealt(weighed), varied), islice(_dealt(plain), sum(plain)))
    taken = Counter(islice(turns, start))
    skipped = [taken[index] + earlier * share // sum(plain) for index, share in enumerate(plain)]
    sources = [supply.windows(skip) for supply, skip in zip(supplies, skipped, strict=True)]
    for number, index in enumerate(turns, start):
        yield Window(next(sources[index]), number, number < varied)


def corpus_supplies(
    calibration: Calibration, reader: SourceReader, tokenizer: Tokenizer, rows: int
) -> list[Supply]:
    """All of each source but what is held out. A long one goes on past the part that was read."""
    recipe = calibration.recipe

    def supply(index: int, corpus: Corpus, usable: Tensor) -> Supply:
        def epoch(number: int) -> Iterator[Tensor]:
            generator = generator_for(recipe.seed, "epoch", index, number)
            order = usable[torch.randperm(len(usable), generator=generator)]
            return (corpus.window(int(window), recipe.seq_len) for window in order)

        def of_file(start: int) -> Iterator[Tensor]:
            epochs = map(epoch, count(start // len(usable)))
            return islice(chain.from_iterable(epochs), start % len(usable), None)

        def of_long_source(start: int) -> Iterator[Tensor]:
            def whole() -> Iterator[Tensor]:
                for number in count():
                    yield from epoch(number)
                    yield from _rest_of(corpus, reader, tokenizer, rows, recipe)

            done = start
            try:
                for window in islice(whole(), start, None):
                    yield window
                    done += 1
            except HubError:
                reader.warn(
                    f"The Hub gives no more of {corpus.source}, so the {corpus.tokens:,} tokens "
                    "that were read are used again."
                )
                yield from of_file(done)

        if corpus.goes_on or names_a_data_set(corpus.source):
            return Supply(of_long_source, None)
        return Supply(of_file, len(usable))

    pairs = zip(calibration.corpora, calibration.partitions(), strict=True)
    return [supply(index, corpus, usable) for index, (corpus, (usable, _)) in enumerate(pairs)]


def sampled_supply(sampler: Sampler, windows: int, seed: int, group: ProcessGroup) -> Supply:
    """Each process samples a batch, and all get all. `windows` says about how many are needed."""
    most = sampler.windows_in_a_batch()
    each = max(1, -(-windows // group.size))
    batch = -(-each // -(-each // most))  # equal batches, so that the last is not mostly waste

    def batches(first: int) -> Iterator[Tensor]:
        for number in count(first, group.size):
            generator = generator_for(seed, "stream", batch, number + group.index)
            yield from torch.cat(group.gather(sampler.windows(batch, generator, Progress())))

    return Supply(lambda start: islice(batches(start // batch), start % batch, None), None)


def _rest_of(
    corpus: Corpus, reader: SourceReader, tokenizer: Tokenizer, rows: int, recipe: Recipe
) -> Iterator[Tensor]:
    read, source = len(corpus.ids), corpus.source
    parts: Iterator[Corpus] = (
        stretches(source, reader.documents(source), tokenizer, rows, lambda _: None, read)
        if corpus.goes_on
        else (
            tokenize(source, documents, tokenizer, rows) for documents in reader.stretches(source)
        )
    )
    for number, ids in enumerate(part.ids for part in parts):
        rest, read = replace(corpus, ids=ids[read:]), max(read - len(ids), 0)
        windows = rest.whole_windows(recipe.seq_len) if len(rest.ids) >= recipe.seq_len else 0
        order = torch.randperm(windows, generator=generator_for(recipe.seed, "stretch", number))
        yield from (rest.window(window, recipe.seq_len) for window in order.tolist())


def _dealt(shares: Sequence[float]) -> Iterator[int]:
    """Indices without end, each spread evenly and as often as its share says."""
    taken = {index: 0.5 for index, share in enumerate(shares) if share}
    while True:
        index = min(taken, key=lambda index: taken[index] / shares[index])
        taken[index] += 1
        yield index
