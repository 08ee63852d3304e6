"""What an installed copy says of itself, and what keeps the C engine portable."""

import ast
import json
import re
import sys
import tomllib
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions, requires
from itertools import chain
from pathlib import Path
from types import SimpleNamespace

import pytest
from click.testing import CliRunner
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from shamanq_export.cli import main as export_main
from shamanq_runtime import extras
from shamanq_runtime.cli import main as run_main
from shamanq_runtime.kernels.cpu import abi
from shamanq_runtime.kernels.cpu.runner import instruction_sets

ROOT = Path(__file__).parent.parent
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


def packages_imported_by(folder):
    imported = set()
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module)
    tops = {name.partition(".")[0] for name in imported} - sys.stdlib_module_names
    return {name for name in tops if not name.startswith("shamanq")}


def test_every_package_that_the_source_imports_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras_for_users = project["optional-dependencies"]
    del extras_for_users["dev"]
    lines = [*project["dependencies"], *chain.from_iterable(extras_for_users.values())]
    declared = {canonicalize_name(Requirement(line).name) for line in lines}
    providers = packages_distributions()
    for folder in "formats", "runtime", "shamanq_export":
        for package in packages_imported_by(ROOT / folder):
            assert declared & set(map(canonicalize_name, providers[package])), package


def test_the_eval_extra_brings_what_lm_evals_client_for_a_server_imports():
    extras_of_ours = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements = map(Requirement, extras_of_ours["optional-dependencies"]["eval"])
    (ours,) = (requirement for requirement in requirements if requirement.name == "lm-eval")
    theirs = map(Requirement, requires("lm-eval"))
    brought = {
        requirement.name
        for requirement in theirs
        if requirement.marker
        and any(requirement.marker.evaluate({"extra": e}) for e in ours.extras)
    }
    assert brought >= {"tenacity", "aiohttp", "requests"}
