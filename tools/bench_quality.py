"""Set our FILES beside llama.cpp's best files of the same MODEL: KL against size, on each text.

llama.cpp gets an importance matrix, and every pair of a type for the layers and one for the
table. Pairs are judged on calibration text, and those that no smaller file beats are scored.
Both sides go through the scoring code of `verify`. Finished points are kept in --folder.
"""

import copy
import itertools
import json
import shutil
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import click
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter
from torch import Tensor

from shamanq_export.data.sources import SourceReader
from shamanq_export.data.windows import interleave, tokenize
from shamanq_export.models import teacher as teachers
from shamanq_export.models.replay import find_head
from shamanq_export.verification.scoring import TokenScores, score_window
from shamanq_formats.atomic import written_aside
from shamanq_formats.reader import read
from shamanq_runtime.engines.protocol import Engine
from shamanq_runtime.engines.selection import open_engine
from shamanq_runtime.engines.torch.engine import TorchEngine

LAYER_TYPES = "IQ1_M IQ2_XXS IQ2_M Q2_K IQ3_XXS Q3_K_S IQ3_M IQ4_XS Q4_K_M"
TABLE_TYPES = "iq2_xxs iq2_s q2_K iq3_xxs q3_K iq4_xs q4_K"

_IMPORTANCE_WINDOWS, _JUDGING_WINDOWS = 16, 2  # in all
_WORTH_A_POINT = 0.85  # of the KL of the next smaller file

Point = dict[str, Any]  # name, bytes, and for each text its kl and perplexity


def best_pairs(
    layers: Mapping[str, tuple[int, float]], tables: Mapping[str, tuple[int, float]]
) -> list[tuple[str, str]]:
    """From each type's bytes and KL alone, which add up."""
    pairs = itertools.product(layers, tables)
    sums = sorted(
        (layers[a][0] + tables[b][0], layers[a][1] + tables[b][1], a, b) for a, b in pairs
    )
    front, lowest = [], float("inf")
    for _, kl, *pair in sums:
        if kl < _WORTH_A_POINT * lowest:
            front.append((pair[0], pair[1]))
            lowest = kl
    return front


def plot(sides: Mapping[str, list[Point]], texts: list[str], model: str) -> Figure:
    figure = Figure(figsize=(4.2 * len(texts), 3.4), layout="constrained")
    panels = figure.subplots(1, len(texts), sharey=True, squeeze=False)[0]
    for axes, text in zip(panels, texts, strict=True):
        for (side, points), colour in zip(sides.items(), ("#1f6feb", "#8b8f97"), strict=True):
            pairs = sorted((point["bytes"] / 1e6, point[text]["kl"]) for point in points)
            axes.plot(*zip(*pairs, strict=True), "o-", color=colour, label=side, markersize=4)
        axes.set(title=f"{model} on {text}", xlabel="file, MB", yscale="log")
        axes.set_yticks([0.05, 0.1, 0.2, 0.5, 1, 2, 5])
        axes.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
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


class _Bench:
    def __init__(self, model: str, texts: Mapping[str, str], length: int, windows: int) -> None:
        origin = teachers.Origin(model)
        self.teacher = teachers.load_model(origin).float()
        self._tokenizer, self._length = teachers.load_tokenizer(origin), length
        self._head = find_head(self.teacher)
        self._texts = {name: self.windows_of(source)[:windows] for name, source in texts.items()}

    def windows_of(self, source: str) -> Tensor:
        documents = SourceReader(None, click.echo, 1 << 22).read(source)
        corpus = tokenize(source, documents, self._tokenizer, self.teacher.config.vocab_size)
        return corpus.consecutive_windows(self._length).long()

    def engine_with(self, weights: Mapping[str, Tensor]) -> Engine:
        model = copy.deepcopy(self.teacher)
        for name, weight in weights.items():
            model.get_parameter(name).copy_(weight)
        return TorchEngine(model, "reference", "torch", torch.get_num_threads(), self._length)

    def score(self, engine: Engine, windows: Tensor) -> dict[str, float]:
        scored = [score_window(engine, self.teacher, self._head, ids) for ids in windows]
        scores = TokenScores(*torch.stack(scored, 1))
        return {
            "kl": float(scores.kl.mean()),
            "perplexity": float(scores.student_loss.mean().exp()),
            "teacher_perplexity": float(scores.teacher_loss.mean().exp()),
        }

    def point(self, name: str, size: int, engine: Engine) -> Point:
        scores = {text: self.score(engine, windows) for text, windows in self._texts.items()}
        return {"name": name, "bytes": size, **scores}

    def ours(self, path: Path) -> Point:
        engine = open_engine(read(path), "cpu", None, self._length, exact=True)
        return self.point(path.stem, path.stat().st_size, engine)


def _theirs(
    bench: _Bench, sources: tuple[str, ...], also: tuple[str, ...], program: str, folder: Path
) -> list[Point]:
    from tools.llama_quantizer import LlamaQuantizer, Part

    each = -(-(_IMPORTANCE_WINDOWS + _JUDGING_WINDOWS) // len(sources))
    spread = [w[:: max(1, len(w) // each)][:each] for w in map(bench.windows_of, sources)]
    windows = interleave(spread)
    quantizer = LlamaQuantizer(bench.teacher, windows[_JUDGING_WINDOWS:], program, folder)
    # A file for each type is enough, since layers and table are quantized apart.
    files = list(zip(LAYER_TYPES.split(), itertools.cycle(TABLE_TYPES.split()), strict=False))

    def part(kind: str) -> Part:
        file = next(file for file in files if kind in file)
        return quantizer.parts(*file)[file.index(kind)]

    def judged(kind: str) -> tuple[int, float]:
        own = part(kind)
        return own.size, bench.score(bench.engine_with(own.weights), windows[:_JUDGING_WINDOWS])[
            "kl"
        ]

    def point(pair: tuple[str, ...]) -> Point:
        layers, table = map(part, pair)
        engine = bench.engine_with(layers.weights | table.weights)
        return bench.point(", ".join(pair), layers.size + table.size, engine)

    layers, tables = (
        {
            kind: _kept(folder / f"{side}-{kind}.json", partial(judged, kind))
            for kind in kinds.split()
        }
        for side, kinds in (("layers", LAYER_TYPES), ("table", TABLE_TYPES))
    )
    pairs = dict.fromkeys([*best_pairs(layers, tables), *(tuple(p.split(",")) for p in also)])
    return [_kept(folder / f"{'-'.join(pair)}.json", partial(point, pair)) for pair in pairs]


@click.command(help=__doc__)
@click.argument("model")
@click.argument("files", nargs=-1, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--calibration", "sources", multiple=True, required=True, help="For llama.cpp.")
@click.option("--text", "texts", metavar="NAME=FILE", multiple=True, required=True)
@click.option("--also", metavar="LAYERS,TABLE", multiple=True, help="Score this pair in any case.")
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
    also: tuple[str, ...],
    folder: Path,
    program: str,
    seq_len: int,
    windows: int,
    image: Path | None,
) -> None:
    if not shutil.which(program):
        raise click.UsageError(f"There is no {program}. Install llama.cpp, or give its path.")
    if not all("=" in text for text in texts):
        raise click.UsageError("Give each --text as NAME=FILE.")
    teachers.silence_transformers()
    folder.mkdir(parents=True, exist_ok=True)
    named = dict(text.split("=", 1) for text in texts)
    bench = _Bench(model, named, seq_len, windows)
    records = {path: folder / f"{path.name}-{path.stat().st_mtime_ns}.json" for path in files}
    sides = {
        "ShamAN-Q": [_kept(records[path], partial(bench.ours, path)) for path in files],
        "llama.cpp at its best": _theirs(bench, sources, also, program, folder),
    }
    click.echo("| file | MB |" + "".join(f" KL, {text} | perplexity |" for text in named))
    click.echo("|---" * (2 + 2 * len(named)) + "|")
    for point in sorted(itertools.chain(*sides.values()), key=lambda point: point["bytes"]):
        cells = (f" {point[t]['kl']:.3f} | {point[t]['perplexity']:.1f} |" for t in named)
        click.echo(f"| {point['name']} | {point['bytes'] / 1e6:.1f} |{''.join(cells)}")
    cells = (f" | {point[text]['teacher_perplexity']:.1f} |" for text in named)
    click.echo(f"| the teacher | |{''.join(cells)}")
    if image:
        plot(sides, list(named), Path(model).name).savefig(image, metadata={"Date": None})


if __name__ == "__main__":
    main()
