"""Run WHEEL, for Windows or for Linux on Arm, on this x86-64 Linux machine, as a user would.

It must generate the tokens of the x86-64 Linux wheel beside it, from the golden files and from
CHAT, a chat model's file, and serve a chat. Needs micromamba, ziglang, and Debian's `wine` or
`qemu-user`. The foreign Python is conda-forge's.
"""

import json
import os
import shutil
import subprocess
import sys
import urllib.request
import zipfile
from dataclasses import dataclass
from pathlib import Path

import click

from tools.build_wheels import PLATFORMS, ROOT, install_for

_ARM_PYTHON = "3.12"
_WINDOWS_PYTHON = "3.11"  # later ones ask WMI for the system's name, which ends Wine 8
_RUN = "from shamanq_runtime.cli import main; main()"
# Rust's wheels call this function, which Wine 8 lacks.
_RANDOM_BYTES = """
unsigned char SystemFunction036(void *, unsigned long);
__declspec(dllexport) int ProcessPrng(void *to, unsigned long long size) {
    return SystemFunction036(to, size);
}
"""


@dataclass(frozen=True, slots=True)
class Python:
    command: list[str]
    environment: dict[str, str]

    def start(self, *arguments: str) -> "subprocess.Popen[str]":
        """Start `shamanq-run`. Wine's Python needs pipes for all three streams."""
        return subprocess.Popen(
            [*self.command, "-c", _RUN, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            env=self.environment,
            cwd=ROOT / "tests" / "golden",
        )

    def output(self, *arguments: str) -> str:
        printed, errors = (process := self.start(*arguments)).communicate()
        if process.returncode:
            raise click.ClickException(f"{' '.join(arguments)} failed:\n{errors}")
        return printed


def _foreign_python(subdir: str, prefix: Path, *packages: str) -> dict[str, str]:
    """Install it, and return an environment that holds no path of ours."""
    if not prefix.exists():
        command = ["micromamba", "create", "--yes", "--quiet", "--channel=conda-forge"]
        command += [f"--platform={subdir}", f"--prefix={prefix}", "--no-pyc"]
        subprocess.run(
            [*command, *packages], check=True, env=os.environ | {"CONDA_OVERRIDE_GLIBC": "2.34"}
        )
    return {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}


def under_wine(wheel: Path, folder: Path) -> Python:
    environment = _foreign_python(
        "win-64", prefix := folder / "windows", f"python={_WINDOWS_PYTHON}"
    )
    environment |= {"WINEPREFIX": str(folder / "wine"), "WINEDEBUG": "-all"}
    environment |= {"WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree=;mshtml="}
    site = prefix / "Lib" / "site-packages"
    # pip reads markers for the system that it runs on, and so misses colorama.
    install_for(
        PLATFORMS["windows-x86_64"], _WINDOWS_PYTHON, f"{wheel}[serve]", "colorama", "-Ut", site
    )
    (source := folder / "random_bytes.c").write_text(_RANDOM_BYTES)
    compiler = [sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-windows-gnu", "-shared"]
    subprocess.run(
        [*compiler, source, "-ladvapi32", "-o", prefix / "bcryptprimitives.dll"], check=True
    )
    subprocess.run(["wine", "winecfg", "-v", "win10"], check=True, env=environment)
    return Python(["wine", str(prefix / "python.exe")], environment)


def under_qemu(wheel: Path, folder: Path) -> Python:
    prefix = folder / "arm"
    environment = _foreign_python(
        "linux-aarch64", prefix, f"python={_ARM_PYTHON}", "sysroot_linux-aarch64=2.34"
    )
    site = prefix / "lib" / f"python{_ARM_PYTHON}" / "site-packages"
    install_for(PLATFORMS["linux-arm64"], _ARM_PYTHON, f"{wheel}[serve]", "-Ut", site)
    system = prefix / "aarch64-conda-linux-gnu" / "sysroot"
    environment |= {"LD_LIBRARY_PATH": str(prefix / "lib")}
    return Python(["qemu-aarch64", "-L", str(system), str(prefix / "bin" / "python")], environment)


def check_tokens(python: Python, library: str, chat: str) -> None:
    """Compare greedy tokens with those of `library` on this machine."""
    here = Python([sys.executable], os.environ | {"SHAMANQ_LIBRARY": library})
    theirs, ours = (
        json.loads(side.output("info", "--json"))["backends"]["cpu"]["detail"]
        for side in (python, here)
    )
    click.echo(f"the CPU engine: {theirs}")
    for file in [*sorted(path.name for path in ROOT.glob("tests/golden/*.sqpk")), chat]:
        if file == chat and theirs != ours:
            # Each instruction set rounds in its own way, which tips a real model's close choices.
            python, here = (
                Python(side.command, side.environment | {"SHAMANQ_ISA": "portable"})
                for side in (python, here)
            )
        arguments = "generate", "--prompt=Grüße", "--max-tokens=24", "--temperature=0", "--json"
        wanted, found = (
            json.loads(side.output(*arguments, f"--threads={threads}", file))["token_ids"]
            for side, threads in ((here, 1), (python, 2))
        )
        if found != wanted:
            raise click.ClickException(f"{file} gives {found}, and here {wanted}.")
        click.echo(f"{file}: the same {len(found)} tokens")


def check_server(python: Python, file: str) -> None:
    with python.start("serve", file, "--port=0") as server:
        try:
            assert server.stderr
            if "/v1" not in (line := server.stderr.readline()):
                raise click.ClickException(
                    f"The server did not start:\n{line}{server.stderr.read()}"
                )
            body = {"messages": [{"role": "user", "content": "Name a colour."}], "max_tokens": 12}
            request = urllib.request.Request(
                f"{line.split()[-1]}/chat/completions",
                json.dumps(body).encode(),
                {"Content-Type": "application/json"},
            )
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(request, timeout=300) as response:
                reply = json.load(response)["choices"][0]["message"]["content"]
            click.echo(f"the server replies {reply!r}")
        finally:
            server.kill()


@click.command(help=__doc__)
@click.argument("wheel", type=click.Path(exists=True, resolve_path=True, path_type=Path))
@click.argument("chat", type=click.Path(exists=True, resolve_path=True))
@click.option("--folder", type=Path, default="out/foreign", help="Keeps the foreign Pythons.")
def main(wheel: Path, chat: str, folder: Path) -> None:
    is_windows = wheel.name.endswith("win_amd64.whl")
    if not (is_windows or wheel.name.endswith("aarch64.whl")):
        raise click.UsageError("Give the wheel for Windows, or the one for Linux on Arm.")
    for program in ("micromamba", "wine" if is_windows else "qemu-aarch64"):
        if not shutil.which(program):
            raise click.ClickException(f"There is no {program}. Install it first.")
    ours = wheel.with_name(f"{wheel.name.rpartition('-')[0]}-{PLATFORMS['linux-x86_64'].tag}.whl")
    if not ours.exists():
        raise click.ClickException(f"There is no {ours} to compare with. Build it too.")
    with zipfile.ZipFile(ours) as opened:
        library = opened.extract(
            next(n for n in opened.namelist() if "/_library." in n), folder.resolve()
        )
    python = (under_wine if is_windows else under_qemu)(wheel, folder.resolve())
    check_tokens(python, library, chat)
    check_server(python, chat)


if __name__ == "__main__":
    main()
