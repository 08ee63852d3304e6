"""Search the taps of a code for each rate, and print their squared error on Gaussians.

A candidate is improved by Lloyd's iteration: encode Gaussians, then fit the taps to the chosen
signs by least squares. Candidates are random, or varied from the stored codes, and the
worse half is dropped after each round. A stored code is replaced only by a better one.
"""

import json
from pathlib import Path

import click
import numpy as np
from numpy.typing import NDArray

from shamanq_export.trellis.codes import CODES_FILE, LENGTH, RATES
from shamanq_formats.atomic import written_aside
from shamanq_formats.filters import PHASES, SEGMENT
from shamanq_runtime.kernels.cpu.encoder import CpuEncoder
from shamanq_runtime.kernels.cpu.runner import Runner
from shamanq_runtime.kernels.trellis import MOST_SIGNS, TAP_UNIT, Tiles, trellis_of

Taps = NDArray[np.float64]  # [PHASES, length]

_JUDGING_SEGMENTS = 1024
_OVERSHOOT = 1.0  # for each bit; the plain iteration creeps, as the signs have adapted to the taps


def encode(
    x: NDArray[np.float32], rate: int, taps: Taps, runner: Runner
) -> tuple[float, NDArray[np.float64]]:
    """Encode x [segments, SEGMENT]. Return the squared error, and each output's window of signs."""
    columns, count = x[:, None], len(x)
    signs = np.empty((count, 1, MOST_SIGNS), np.uint8)
    no_feedback = np.zeros((count, 1, 1), np.float32)
    tiles = Tiles([(1, SEGMENT, rate)] * count, columns, no_feedback, columns.copy(), signs)
    CpuEncoder({rate: trellis_of(rate, taps)}, runner)(tiles)
    windows = np.arange(SEGMENT)[:, None] * rate // PHASES + np.arange(taps.shape[1])
    streams = signs[:, 0, : SEGMENT * rate // PHASES] * 2.0 - 1
    return float(np.square(tiles.errors).mean()), streams.take(windows, 1, mode="wrap")


def gaussians(segments: int, random: np.random.Generator) -> NDArray[np.float32]:
    x = random.standard_normal((segments, SEGMENT), np.float32)
    return np.asarray(x / x.std())


def improved(
    taps: Taps, rate: int, rounds: int, segments: int, seed: int, runner: Runner
) -> tuple[float, Taps]:
    """Return the error in the later rounds, and the taps. Rivals are given the same `seed`."""
    random, errors = np.random.default_rng(seed), []
    period = PHASES // np.gcd(rate, PHASES)  # phases that repeat share their taps
    for done in range(rounds):
        x = gaussians(segments, random)
        error, windows = encode(x, rate, taps, runner)
        errors.append(error)
        fitted = [
            np.linalg.lstsq(
                windows[:, p::period].reshape(-1, taps.shape[1]), x[:, p::period].ravel()
            )[0]
            for p in range(period)
        ]
        step = 1 + _OVERSHOOT * rate / PHASES * min(1, 3 * (1 - done / rounds))
        taps = taps + step * (np.tile(fitted, (PHASES // period, 1)) - taps)
    return float(np.mean(errors[rounds // 2 :])), taps


def candidates(
    rate: int, length: int, known: dict[int, Taps], count: int, random: np.random.Generator
) -> list[Taps]:
    period = PHASES // np.gcd(rate, PHASES)
    starts = [known[other] for other in (rate, rate - 1, rate + 1) if other in known]
    for _ in range(count if rate in known else 0):
        changed = random.random((PHASES, length)) < 2.5 / length
        starts.append(known[rate] * np.where(changed, random.normal(0, 1, changed.shape), 1))
    for _ in range(count):
        taps = random.standard_normal((period, length))
        # The oldest and the newest signs of a window must each spread its outputs evenly.
        for side in (taps, taps[:, ::-1]):
            edge = rate // PHASES
            side[:, :edge] = (
                np.sign(side[:, :edge]) * random.uniform(1.3, 2) * 0.6 ** np.arange(edge)
            )
        starts.append(1.1 * taps / np.linalg.norm(taps, axis=1, keepdims=True))
    return [np.tile(taps[:period], (PHASES // period, 1)) for taps in starts]


def search(rate: int, starts: list[Taps], seed: int, runner: Runner) -> Taps:
    segments = 16
    while True:
        seed += 1
        rivals = sorted(
            (improved(taps, rate, 12, segments, seed, runner) for taps in starts),
            key=lambda rival: rival[0],
        )
        if len(rivals) == 1:
            return np.rint(rivals[0][1] * TAP_UNIT) / TAP_UNIT
        starts, segments = [taps for _, taps in rivals[: len(rivals) // 2]], segments * 3 // 2


@click.command(help=__doc__)
@click.argument("rates", nargs=-1, type=click.IntRange(RATES[0], RATES[-1]))
@click.option("--codes", "path", type=Path, default=CODES_FILE, help="[default: the product's]")
@click.option("--length", default=LENGTH, show_default=True)
@click.option("--candidates", "count", default=16, show_default=True, help="0 only measures.")
@click.option("--seed", default=0, show_default=True)
def main(rates: tuple[int, ...], path: Path, length: int, count: int, seed: int) -> None:
    stored = json.loads(path.read_text()) if path.exists() else {}
    known = {int(rate): np.array(code["taps"]) / TAP_UNIT for rate, code in stored.items()}
    runner, random = Runner(), np.random.default_rng(seed)
    judging, unseen = (gaussians(_JUDGING_SEGMENTS, np.random.default_rng((0, n))) for n in (1, 2))
    click.echo("| bits | squared error | the bound |\n|---|---|---|")
    for rate in rates or RATES:
        if count:
            starts = candidates(rate, length, known, count, random)
            rivals = [search(rate, starts, int(random.integers(1 << 30)), runner)]
            rivals += [known[rate]] if rate in known else []
            known[rate] = min(rivals, key=lambda taps: encode(judging, rate, taps, runner)[0])
        error = encode(unseen, rate, known[rate], runner)[0]
        click.echo(f"| {rate / PHASES:g} | {error:.4g} | {4 ** (-rate / PHASES):.4g} |")
        if count:
            taps = np.rint(known[rate] * TAP_UNIT).astype(int).tolist()
            stored[str(rate)] = {"error": float(f"{error:.4g}"), "taps": taps}
            lines = (f'"{r}": {json.dumps(stored[r])}' for r in sorted(stored, key=int))
            with written_aside(path) as aside:
                aside.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
