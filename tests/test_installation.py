"""What an installed copy says of itself, and what keeps the C engine portable."""

import json
import re
import sys
from graphlib import TopologicalSorter
from pathlib import Path
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from shamanq_export.cli import main as export_main
from shamanq_runtime import extras
from shamanq_runtime.cli import main as run_main
from shamanq_runtime.kernels.cpu import abi
from shamanq_runtime.kernels.cpu.runner import instruction_sets

SOURCES = {path.name: path.read_text() for path in Path(abi.__file__).parent.glob("*.[ch]")}
GIT = {"url": "https://example.org/q.git", "vcs_info": {"vcs": "git", "commit_id": "abc"}}


@pytest.mark.parametrize(
    ("mark", "origin", "wanted"),
    [
        (None, None, 'pip install "shamanq[serve]"'),
        (
            None,
            {"url": "file:///a%20b", "dir_info": {"editable": True}},
            'pip install --editable "/a b[serve]"',
        ),
        ("pipx_metadata.json", {"url": "file:///q.whl"}, 'pipx install --force "/q.whl[serve]"'),
        (
            "uv-receipt.toml",
            GIT,
            'uv tool install --force "shamanq[serve] @ git+https://example.org/q.git@abc"',
        ),
    ],
)
def test_an_extra_is_added_as_the_rest_was_installed(tmp_path, monkeypatch, mark, origin, wanted):
    (tmp_path / (mark or "other")).touch()
    installed = SimpleNamespace(read_text=lambda _: origin and json.dumps(origin))
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setattr(extras, "distributions", lambda name: [installed])
    assert extras.install_command("serve").partition(",")[0] == wanted


def test_info_says_why_a_back_end_is_missing(run, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None if name == "triton" else name)
    found = json.loads(run("info", "--json").stdout)
    assert [state["available"] for state in found["backends"].values()] == [True, False, True]
    assert instruction_sets()[0] in found["backends"]["cpu"]["detail"] and found["threads"] >= 1
    assert re.search(
        r"--backend triton +not available: It needs triton.*\[gpu\]", run("info").stdout
    )
    monkeypatch.setenv("SHAMANQ_ISA", "vax")
    assert re.search("--backend cpu +not available: SHAMANQ_ISA is 'vax'", run("info").stdout)


@pytest.mark.parametrize(
    ("main", "line", "wanted"),
    [
        (run_main, "shamanq-run ch", "plain,chat"),
        (run_main, "shamanq-run chat m", "file,m"),
        (run_main, "shamanq-run serve m --backend t", "plain,triton"),
        (export_main, "shamanq-export quantize m --siz", "plain,--size"),
        (export_main, "shamanq-export pack r -o m", "file,m"),
    ],
)
def test_shell_completion(main, line, wanted):
    program, *words = line.split()
    asked = {f"_{program.upper().replace('-', '_')}_COMPLETE": "bash_complete"}
    asked |= {"COMP_WORDS": line, "COMP_CWORD": str(len(words))}
    assert CliRunner().invoke(main, env=asked, prog_name=program).stdout.split() == [wanted]


def test_the_c_files_depend_one_way():
    """A header and the file of its name are one module, and that file defines what it declares."""
    needs = {}
    for name, text in SOURCES.items():
        needs.setdefault(name[:-2], set()).update(
            {*re.findall(r'#include "(\w+)', text)} - {name[:-2]}
        )
    TopologicalSorter(needs).prepare()
    for name, text in SOURCES.items():
        declared = re.findall(r"^(?!typedef|_Static)\w[\w *]*?(\w+)\([^;{]*\);", text, re.MULTILINE)
        if name.endswith(".h") and name not in ("shamanq.h", "platform.h"):
            defined = SOURCES.get(f"{name[:-2]}.c", "")
            assert all(f"{function}(" in defined for function in {*declared}), name


def test_only_the_platform_layer_calls_the_system():
    calls = re.compile(r"pthread|signal\.h|sys/mman|windows\.h|aligned_alloc|unistd|sched\.h")
    callers = {name for name, text in SOURCES.items() if calls.search(text)}
    assert callers == {"platform_posix.c", "platform_windows.c"}
