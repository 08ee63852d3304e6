"""The report's plots. They are PNG data URLs, so that no text from a file ever becomes markup."""

import base64
import io
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from shamanq_formats.manifest import Training
from shamanq_formats.sizes import format_size

from ..api.inspect import FileSummary
from .results import PeerScores
from .scores import TokenScores

_STYLE = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
_POSITION_BINS = 32


def draw_plots(
    summary: FileSummary, scores: TokenScores, training: Training | None, files: list[PeerScores]
) -> dict[str, str]:
    """Return each plot by its title. `files` has the scores of our file, and then of its peers."""
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figures = {
            "Where the bytes go": _bytes(summary),
            "Bits and error by layer": _layers(summary),
            "KL from the teacher": _divergence(scores),
        }
        if len(files) > 1:
            figures = {"KL against size": _peers(files), **figures}
        if training:
            figures["Training"] = _training(training)
        return {title: _data_url(figure) for title, figure in figures.items()}


def _figure(panels: int, height: float) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, height), layout="constrained")
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def _peers(files: list[PeerScores]) -> Figure:
    figure, (axes,) = _figure(1, 3.4)
    for index, row in enumerate(files):
        megabytes = row.file_bytes / 1e6
        axes.plot(megabytes, row.kl, "o", color="grey" if index else "C0")
        name = Path(row.file).name
        axes.annotate(name, (megabytes, row.kl), xytext=(5, 5), textcoords="offset points")
    axes.margins(0.2)
    axes.set(xlabel="file, MB", ylabel="KL from the teacher, nats", ylim=(0, None))
    return figure


def _bytes(summary: FileSummary) -> Figure:
    figure, (axes,) = _figure(1, 2)
    sizes = dict(sorted(summary.bytes_by_part.items(), key=lambda part: part[1]))
    bars = axes.barh(list(sizes), [size / summary.file_bytes for size in sizes.values()])
    axes.bar_label(bars, [format_size(size) for size in sizes.values()], padding=4)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _layers(summary: FileSummary) -> Figure:
    figure, (of_bits, of_error) = _figure(2, 3.4)
    kinds: dict[str, list[tuple[float, float]]] = {}
    for name, layer in summary.layers.items():
        parts = name.split(".")
        after_block = next((at + 1 for at, part in enumerate(parts) if part.isdigit()), 0)
        error = np.nan if layer["error"] is None else layer["error"]
        kinds.setdefault(".".join(parts[after_block:]), []).append((layer["bpw"], error))
    for kind, layers in kinds.items():
        bits, errors = zip(*layers, strict=True)
        of_bits.plot(bits, "o-", label=kind, markersize=4)
        of_error.plot(errors, "o-", markersize=4)
    for axes, label in (of_bits, "bits a weight"), (of_error, "error of the fit, before tuning"):
        axes.set(xlabel="block", ylabel=label, ylim=(0, 1.05 * axes.get_ylim()[1]))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    of_error.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _divergence(scores: TokenScores) -> Figure:
    figure, (spread, by_position) = _figure(2, 3)
    kl = np.nan_to_num(scores.kl.numpy())
    spread.hist(kl.ravel(), 50)
    spread.set(xlabel="KL of one token, nats", ylabel="tokens")
    bins = np.array_split(np.arange(kl.shape[1]), min(_POSITION_BINS, kl.shape[1]))
    by_position.plot([part.mean() for part in bins], [kl[:, part].mean() for part in bins])
    by_position.set(
        xlabel="position in the sequence",
        ylabel="mean KL, nats",
        ylim=(0, 1.05 * by_position.get_ylim()[1]),
    )
    return figure


def _training(training: Training) -> Figure:
    figure, (axes,) = _figure(1, 3)
    curves = {"training loss": training.loss_curve, "held-out KL": training.held_out_curve}
    for (label, points), style in zip(curves.items(), ("-", "o-"), strict=True):
        if points:
            axes.plot(*zip(*points, strict=True), style, label=label)
    if training.held_out_kl is not None:
        axes.axhline(training.held_out_kl, color="grey", linestyle="--", label="this file")
    axes.set(xlabel="tokens trained in the last run", ylabel="nats a token")
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.legend(frameon=False)
    return figure


def _data_url(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
