import re
from importlib import import_module
from pathlib import Path

import pytest

from shamanq_export.config.settings import SETTING_NAMES
from tests import tiny

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "formats" / "SPEC.md",
    *sorted((ROOT / "docs").glob("*.md")),
]


def examples_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [*filter(examples_of, PAGES)], ids=lambda page: page.name)
def test_the_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # A folder outranks the Hub model of the same name.
    tiny.save_teacher(tmp_path / "distilbert" / "distilgpt2", tiny.model_of("gpt2"))
    Path("train.txt").write_text(tiny.prose(200))
    Path("test.txt").write_text(tiny.prose(200, seed=1))
    names = {}
    for example in examples_of(page):
        exec(example, names)
        assert capsys.readouterr().out, example


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors_of(target), (page.name, name, anchor)


def test_the_method_page_names_real_functions():
    page = (ROOT / "docs" / "method.md").read_text()
    named = re.findall(r"`((?:[a-z_]+\.)+)([a-zA-Z_]+)`", page)
    assert len(named) > 15
    for module, name in named:
        assert hasattr(import_module(f"shamanq_export.{module[:-1]}"), name), module + name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_files_that_a_page_names_exist(page):
    folders = ("formats", "runtime", "shamanq_export", "tests", "tools")
    files = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*.*")]
    files += [path.as_posix() for path in ROOT.iterdir()]
    for name in re.findall(r"`([a-z_/]+\.(?:py|c|h))`", page.read_text()):
        assert any(file.endswith(f"/{name}") for file in files), name


def test_every_recipe_setting_is_explained():
    page = (ROOT / "docs" / "recipes.md").read_text()
    assert not [name for name in SETTING_NAMES if f"`{name}`" not in page]
