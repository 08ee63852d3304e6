"""Check that two checkouts of this project compute the same results, bit for bit.

Each checkout quantizes the same tiny teachers under many recipes, on one thread. The tool then
compares the hash of every tensor in the run folders and the packed files, the logits of every
engine, and the figures that the commands report. Run it after a change that should alter no result:

\b
    git worktree add ../before HEAD
    python -m tools.compare_checkouts ../before
"""

import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import click

from tools import checkout_cases

THIS_CHECKOUT = Path(__file__).resolve().parents[1]

# Figures such as a KL are sums, whose last digits depend on the order of their terms.
_FIGURE_TOLERANCE = 1e-4
_MOST_SHOWN = 40


def differences(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """Return a line for each result that differs, or that only one checkout has."""
    lines = []
    for key in sorted(before.keys() | after.keys()):
        old = before.get(key, "missing")
        new = after.get(key, "missing")
        if isinstance(old, float) and isinstance(new, float):
            is_same = math.isclose(old, new, rel_tol=_FIGURE_TOLERANCE)
        else:
            is_same = old == new
        if not is_same:
            lines.append(f"{key}: {old} became {new}")
    return lines


def _build_library(checkout: Path) -> None:
    command = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
    subprocess.run(command, cwd=checkout, check=True)


def _start_cases(
    checkout: Path, inputs: Path, work: Path, cases: list[str]
) -> subprocess.Popen[str]:
    """Run this checkout's list of cases on the packages of `checkout`."""
    roots = [checkout, checkout / "runtime", checkout / "formats"]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, roots)),
        "OMP_NUM_THREADS": "1",
        "TRITON_INTERPRET": "1",
    }
    work.mkdir()
    command = [sys.executable, checkout_cases.__file__, str(checkout), str(inputs), *cases]
    return subprocess.Popen(command, cwd=work, env=environment, text=True)


@click.command(help=__doc__)
@click.argument("other", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--case",
    "cases",
    type=click.Choice(list(checkout_cases.CASES)),
    multiple=True,
    help="Run only this case. Repeat it for more.",
)
def main(other: Path, cases: tuple[str, ...]) -> None:
    checkouts = {"before": other.resolve(), "after": THIS_CHECKOUT}
    names = list(cases or checkout_cases.CASES)
    for checkout in checkouts.values():
        _build_library(checkout)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        checkout_cases.write_inputs(folder / "inputs", THIS_CHECKOUT / "tests" / "golden")
        processes = [
            _start_cases(checkout, folder / "inputs", folder / side, names)
            for side, checkout in checkouts.items()
        ]
        statuses = [process.wait() for process in processes]
        if any(statuses):
            raise click.ClickException("A checkout failed to run the cases.")
        before = json.loads((folder / "before" / checkout_cases.RESULTS).read_text())
        after = json.loads((folder / "after" / checkout_cases.RESULTS).read_text())
    changed = differences(before, after)
    for line in changed[:_MOST_SHOWN]:
        click.echo(line)
    click.echo(f"{len(changed)} of {len(before):,} results differ, in {len(names)} cases.")
    if changed:
        sys.exit(1)


if __name__ == "__main__":
    main()
