"""The code in the manual, the examples and the docstrings runs."""

import doctest
import importlib
import os
import pkgutil
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pelmodels
from tests.reference import FILES

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(path for path in ROOT.glob("docs/examples/*.py") if path.stem != "datasets")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=os.path.basename
)
def test_code_blocks_run_without_a_warning(page):
    exec(compile("\n".join(BLOCK.findall(page.read_text("utf-8"))), page.name, "exec"), {})


@pytest.mark.parametrize("script", EXAMPLES, ids=os.path.basename)
def test_examples_run_without_a_warning(script, monkeypatch, capsys):
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setenv("PELMODELS_DATA", str(FILES))
    try:
        runpy.run_path(str(script))
    except SystemExit as absent:
        pytest.skip(str(absent))
    assert "Converged:" in capsys.readouterr().out.replace("Converged ", "Converged:")


def test_the_readme_shows_what_the_quickstart_prints(capsys):
    runpy.run_path(str(ROOT / "docs/examples/quickstart.py"))
    shown = (ROOT / "README.md").read_text("utf-8")
    assert [
        line for line in capsys.readouterr().out.splitlines() if line.rstrip() not in shown
    ] == []


def test_docstring_examples():
    modules = pkgutil.walk_packages(pelmodels.__path__, "pelmodels.")
    outcomes = [doctest.testmod(importlib.import_module(module.name)) for module in modules]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    names = set(pelmodels.__all__) - {"__version__", *pelmodels.exceptions.__all__}
    assert names == set(re.findall(r"auto(?:class|function):: pelmodels\.(\w+)", page))
