"""Set our FILES beside llama.cpp's best files of the same MODEL: KL against size, on each text.

llama.cpp gets an importance matrix, and every pair of a type for the layers and one for the
table. Pairs are judged on calibration text, and the best one that each of our sizes holds is
scored. Both sides go through the scoring code of `verify`. Finished points are kept in --folder.
Without --calibration, only our files are scored.
"""

import itertools
import json
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from torch import Tensor

from shamanq_export.data.corpus import interleave, tokenize
from shamanq_export.data.sources import SourceReader
from shamanq_export.evaluate import scores as scoring
from shamanq_export.model.loading import load_model
from shamanq_export.model.origin import Origin, silence_transformers
from shamanq_export.model.tokenizer import load_tokenizer
from shamanq_export.model.tracing import find_head
from shamanq_formats.atomic import written_aside
from shamanq_formats.reader import read
from shamanq_runtime.engines.selection import open_engine
from tools.llama_quantizer import LlamaQuantizer, Part

LAYER_TYPES = "IQ1_M,IQ2_XXS,IQ2_XS,IQ2_M,Q2_K_S,Q2_K,IQ3_XXS,IQ3_XS,IQ3_M,IQ4_XS,Q4_K_M"
TABLE_TYPES = "q2_K,q3_K,iq4_xs,q5_K"

_IMPORTANCE_WINDOWS, _JUDGING_WINDOWS = 16, 2  # in all
_JUDGING = "calibration"
_ALLOWANCE = 1.01  # llama.cpp's sizes come in steps

Point = dict[str, Any]  # name, bytes, and for each text its kl and perplexity
Judged = Mapping[str, tuple[int, float]]  # each type's bytes and KL


def best_pair(layers: Judged, tables: Judged, size: int) -> tuple[str, str]:
    """Return the pair with the least KL among those of about `size` or less, or the smallest."""

    def rank(pair: tuple[str, str]) -> tuple[float, float]:
        (first, kl), (second, more) = layers[pair[0]], tables[pair[1]]
        return max(first + second - _ALLOWANCE * size, 0), kl + more

    return min(itertools.product(layers, tables), key=rank)


def plot(sides: Mapping[str, list[Point]], texts: list[str], model: str) -> Figure:
    figure = Figure(figsize=(4.2 * len(texts), 3.4), layout="constrained")
    panels = figure.subplots(1, len(texts), sharey=True, squeeze=False)[0]
    for axes, text in zip(panels, texts, strict=True):
        for (side, points), colour in zip(sides.items(), ("#1f6feb", "#8b8f97"), strict=True):
            pairs = sorted((point["bytes"] / 1e6, point[text]["kl"]) for point in points)
            axes.plot(*zip(*pairs, strict=True), "o-", color=colour, label=side, markersize=4)
        axes.set(title=f"{model} on {text}", xlabel="file, MB", yscale="log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("KL from the teacher; lower is better")
    panels[0].legend(frameon=False)
    return figure


def _kept(path: Path, measure: Callable[[], Any]) -> Any:
    if not path.exists():
        with written_aside(path) as aside:
            aside.write_text(json.dumps(measure()))
    return json.loads(path.read_text())


class Bench:
    def __init__(self, model: str, length: int, folder: Path) -> None:
        origin = Origin(model)
        self.teacher, self.folder = load_model(origin).float(), folder
        self.tokenizer, self._length = load_tokenizer(origin), length
        head = find_head(self.teacher)
        self._head = replace(head, weight=head.weight.detach())  # so that it stays the teacher's
        self._texts: dict[str, list[scoring.Reference]] = {}

    def windows_of(self, source: str) -> Tensor:
        documents = SourceReader(None, click.echo, 1 << 22).read(source)
        corpus = tokenize(source, documents, self.tokenizer, self.teacher.config.vocab_size)
        return corpus.consecutive_sequences(self._length).long()

    def calibration(self, sources: Sequence[str]) -> Tensor:
        each = -(-(_IMPORTANCE_WINDOWS + _JUDGING_WINDOWS) // len(sources))
        parts = map(self.windows_of, sources)
        return interleave([part[:: max(1, len(part) // each)][:each] for part in parts])

    def add_text(self, name: str, windows: Tensor) -> None:
        path = self.folder / f"teacher-{name}-{len(windows)}x{self._length}.pt"
        if not path.exists():
            states = [scoring.reference_for(self.teacher, ids).teacher_states for ids in windows]
            with written_aside(path) as aside:
                torch.save(states, aside)
        self._texts[name] = list(map(scoring.Reference, windows, torch.load(path)))

    @contextmanager
    def teacher_with(self, weights: Mapping[str, Tensor]) -> Iterator[scoring.Predictor]:
        before = {name: self.teacher.get_parameter(name).data for name in weights}
        for name, weight in weights.items():
            self.teacher.get_parameter(name).data = weight
        yield scoring.model_predictor(self.teacher)
        for name, weight in before.items():
            self.teacher.get_parameter(name).data = weight

    def score(self, predict: scoring.Predictor, text: str) -> dict[str, float]:
        scores = scoring.score_sequences(predict, self._head, self._texts[text])
        return {
            "kl": float(scores.kl.mean()),
            "perplexity": scores.perplexity,
            "teacher_perplexity": scores.teacher_perplexity,
        }

    def point(self, name: str, size: int, predict: scoring.Predictor) -> Point:
        scores = {text: self.score(predict, text) for text in self._texts if text != _JUDGING}
        return {"name": name, "bytes": size, **scores}

    def ours(self, path: Path) -> Point:
        engine = open_engine(read(path), "cpu", None, self._length)
        return self.point(path.stem, path.stat().st_size, scoring.engine_predictor(engine))


def _theirs(
    bench: Bench, windows: Tensor, types: list[list[str]], sizes: list[int], program: str
) -> list[Point]:
    folder, (layer_types, table_types) = bench.folder, types
    importance = windows[_JUDGING_WINDOWS:]
    quantizer = LlamaQuantizer(bench.teacher, bench.tokenizer, importance, program, folder)
    bench.add_text(_JUDGING, windows[:_JUDGING_WINDOWS])
    # A file for each type is enough, since layers and table are quantized apart.
    endless = zip(itertools.cycle(layer_types), itertools.cycle(table_types))
    files = list(itertools.islice(endless, max(map(len, types))))

    def part(side: int, kind: str) -> Part:
        file = next(file for file in files if file[side] == kind)
        return quantizer.part(quantizer.quantize(*file), tables=bool(side))

    def judged(side: int, kind: str) -> tuple[int, float]:
        found = part(side, kind)
        with bench.teacher_with(found.weights) as predict:
            return found.size, bench.score(predict, _JUDGING)["kl"]

    def point(pair: tuple[str, str]) -> Point:
        layers, table = map(part, range(2), pair)
        with bench.teacher_with(layers.weights | table.weights) as predict:
            return bench.point(", ".join(pair), layers.size + table.size, predict)

    layers, tables = (
        {kind: _kept(folder / f"{name}-{kind}.json", partial(judged, side, kind)) for kind in kinds}
        for side, (name, kinds) in enumerate(zip(("layers", "table"), types, strict=True))
    )
    pairs = [best_pair(layers, tables, size) for size in sizes]
    return [_kept(folder / f"{'-'.join(pair)}.json", partial(point, pair)) for pair in pairs]


def _print_table(ours: list[Point], theirs: list[Point], texts: list[str]) -> None:
    titles = (f" KL, {text} | of llama.cpp's | perplexity |" for text in texts)
    click.echo(f"| file | MB |{''.join(titles)}\n" + "|---" * (2 + 3 * len(texts)) + "|")
    for own, peer in itertools.zip_longest(ours, theirs):
        for point in filter(None, (own, peer)):
            row = f"| {point['name']} | {point['bytes'] / 1e6:.1f} |"
            for text in texts:
                kl, perplexity = point[text]["kl"], point[text]["perplexity"]
                share = f"{kl / peer[text]['kl']:.2f} " if peer and point is own else ""
                row += f" {kl:.3f} | {share}| {perplexity:.1f} |"
            click.echo(row)
    cells = (f" | | {point[text]['teacher_perplexity']:.1f} |" for text in texts)
    click.echo(f"| the teacher | |{''.join(cells)}")


@click.command(help=__doc__)
@click.argument("model")
@click.argument("files", nargs=-1, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--calibration", "sources", multiple=True, help="For llama.cpp.")
@click.option("--text", "texts", metavar="NAME=FILE", multiple=True, required=True)
@click.option("--layer-types", default=LAYER_TYPES, show_default=True)
@click.option("--table-types", default=TABLE_TYPES, show_default=True)
@click.option("--folder", type=Path, required=True, help="For this model and these texts alone.")
@click.option("--llama-quantize", "program", default="llama-quantize", show_default=True)
@click.option("--seq-len", default=512, show_default=True)
@click.option("--windows", default=8, show_default=True)
@click.option("--plot", "image", type=Path, help="An .svg or .png file.")
@torch.no_grad()
def main(
    model: str,
    files: tuple[Path, ...],
    sources: tuple[str, ...],
    texts: tuple[str, ...],
    layer_types: str,
    table_types: str,
    folder: Path,
    program: str,
    seq_len: int,
    windows: int,
    image: Path | None,
) -> None:
    if sources and not shutil.which(program):
        raise click.UsageError(f"There is no {program}. Install llama.cpp, or give its path.")
    if not all("=" in text for text in texts):
        raise click.UsageError("Give each --text as NAME=FILE.")
    silence_transformers()
    folder.mkdir(parents=True, exist_ok=True)
    bench, named = Bench(model, seq_len, folder), dict(text.split("=", 1) for text in texts)
    for name, source in named.items():
        every = bench.windows_of(source)
        bench.add_text(name, every[:: max(1, len(every) // windows)][:windows])
    records = {path: folder / f"{path.name}-{path.stat().st_mtime_ns}.json" for path in files}
    ours = [_kept(records[path], partial(bench.ours, path)) for path in files]
    types, sizes = [layer_types.split(","), table_types.split(",")], [p["bytes"] for p in ours]
    theirs = _theirs(bench, bench.calibration(sources), types, sizes, program) if sources else []
    _print_table(ours, theirs, list(named))
    if image and theirs:
        sides = {"ShamAN-Q": ours, "llama.cpp at its best": theirs}
        plot(sides, list(named), Path(model).name).savefig(image, metadata={"Date": None})


if __name__ == "__main__":
    main()
