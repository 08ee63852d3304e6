"""Run one of our commands in a process of its own, and measure it."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import click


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
