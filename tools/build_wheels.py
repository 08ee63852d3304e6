"""Build wheels that need no compiler, for PLATFORMS or for all, on any one machine.

Needs `pip install build ziglang`, which cross-compiles. One wheel serves every supported Python.
Each is checked: its library has the right format, and all that it installs has wheels there too.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple

import click


class Platform(NamedTuple):
    target: str  # as zig names it
    tag: str  # of our wheel
    header: dict[int, bytes]  # what the library holds at these offsets
    tags_of_dependencies: tuple[str, ...]


def _linux(processor: str, machine: bytes) -> Platform:
    tags = (f"manylinux_2_{minor}_{processor}" for minor in range(17, 36))
    return Platform(
        f"{processor}-linux-gnu.2.17",
        f"manylinux_2_17_{processor}",
        {0: b"\x7fELF", 18: machine},
        (*tags, f"manylinux2014_{processor}"),
    )


PLATFORMS = {
    "linux-x86_64": _linux("x86_64", b"\x3e\0"),
    "linux-arm64": _linux("aarch64", b"\xb7\0"),
    "macos-arm64": Platform(
        "aarch64-macos.11.0",
        "macosx_11_0_arm64",
        {0: b"\xcf\xfa\xed\xfe\x0c\0\0\x01"},
        ("macosx_14_0_arm64",),
    ),
    "windows-x86_64": Platform("x86_64-windows-gnu", "win_amd64", {0: b"MZ"}, ("win_amd64",)),
}
ROOT = Path(__file__).parents[1]
_PYTHONS = "3.11", "3.14"  # the oldest and the newest


def build_wheel(platform: Platform, output: Path) -> Path:
    """Build from a source archive, so that nothing of an earlier build can slip in."""
    build = [sys.executable, "-m", "build", "--quiet", "--no-isolation", "--outdir"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*build, folder, "--sdist", ROOT], check=True)
        with tarfile.open(archive := next(Path(folder).glob("*.tar.gz"))) as opened:
            opened.extractall(folder, filter="data")
        source = str(archive).removesuffix(".tar.gz")
        tag = f"--config-setting=--build-option=--plat-name={platform.tag}"
        environment = os.environ | {"SHAMANQ_TARGET": platform.target}
        subprocess.run([*build, output, "--wheel", tag, source], check=True, env=environment)
    return output / f"{Path(source).name}-cp311-abi3-{platform.tag}.whl"


def install_for(platform: Platform, python: str, requirement: str, *more: str | Path) -> None:
    """Run pip as for that platform, with wheels alone."""
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--only-binary=:all:"]
    command += [f"--platform={tag}" for tag in platform.tags_of_dependencies]
    subprocess.run([*command, f"--python-version={python}", requirement, *more], check=True)


def check_wheel(wheel: Path, platform: Platform) -> None:
    with zipfile.ZipFile(wheel) as opened:
        (library,) = (opened.read(name) for name in opened.namelist() if "/_library." in name)
    if any(library[at : at + len(wanted)] != wanted for at, wanted in platform.header.items()):
        raise click.ClickException(f"The library in {wheel} is not for {platform.target}.")
    for python in _PYTHONS:
        install_for(platform, python, f"{wheel}[serve]", "--dry-run", "--target=unused")


@click.command(help=__doc__)
@click.argument("platforms", nargs=-1, type=click.Choice(list(PLATFORMS)))
@click.option("-o", "--output", type=Path, default="dist", show_default=True)
def main(platforms: tuple[str, ...], output: Path) -> None:
    for name in platforms or PLATFORMS:
        check_wheel(wheel := build_wheel(PLATFORMS[name], output), PLATFORMS[name])
        click.echo(f"{wheel}: {wheel.stat().st_size:,} bytes")


if __name__ == "__main__":
    main()
