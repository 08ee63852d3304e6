"""Run one of our commands in a process of its own, and measure it."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import click

from shamanq_formats.atomic import written_aside

_TALLY_SECONDS = 10.0


@dataclass(frozen=True, slots=True)
class Measured:
    output: str
    seconds: float
    peak_bytes: int  # resident; never below the caller's own peak, which a child inherits


def run_measured(program: str, *arguments: object) -> Measured:
    command = [str(Path(sys.executable).with_name(program)), *map(str, arguments)]
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"{program} {arguments[0]} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return Measured(output, time.perf_counter() - started, usage.ru_maxrss * unit)


@contextmanager
def tallied(tally: Path) -> Iterator[None]:
    """Add the seconds spent inside to the number in `tally`, as they pass: a kill loses few."""
    before = float(tally.read_text()) if tally.exists() else 0.0
    started, done = time.perf_counter(), threading.Event()

    def keep_writing() -> None:
        finished = False
        while not finished:
            finished = done.wait(_TALLY_SECONDS)
            with written_aside(tally) as aside:
                aside.write_text(str(before + time.perf_counter() - started))

    writer = threading.Thread(target=keep_writing)
    writer.start()
    try:
        yield
    finally:
        done.set()
        writer.join()
