"""The package keeps the layout of docs/architecture.md, and its types help a user's editor."""

import ast
import graphlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import pelmodels as pm

PACKAGE = Path(pm.__file__).parent
# A module imports from its own layer and from those after it. Loose modules come last.
LAYERS = [
    "models",
    "semiparametric",
    "semiparametric.engine",
    "semiparametric.profiles",
    "results",
    "reporting",
    "inference",
    "selection",
    "solvers",
    "moments",
    "inputs",
]
ARRAYS_ONLY = ["semiparametric.profiles", "inference", "selection", "solvers", "moments"]
MOST_BARE_ANY = 0.08


def _name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


TREES = {
    _name(path).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imports(tree):
    """The modules that are imported anywhere in a tree, for type checkers too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)


GRAPH = {name: set(imports(tree)) & TREES.keys() for name, tree in TREES.items()}


def layer(module):
    within = [name for name in LAYERS if f"{module}.".startswith(f"pelmodels.{name}.")]
    return within[-1] if within else None


def depth(module):
    return LAYERS.index(layer(module)) if layer(module) else len(LAYERS)


def test_every_folder_has_its_place():
    assert all(layer(_name(path.parent)) for path in PACKAGE.glob("*/**/__init__.py"))


def test_imports_point_down():
    upward = [
        (name, used)
        for name in GRAPH.keys() - {"pelmodels"}
        for used in GRAPH[name]
        if used == "pelmodels" or depth(used) < depth(name)
    ]
    assert not upward


def test_no_import_circle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == TREES.keys()


def test_no_function_imports_our_modules():
    late = [
        (name, node.name)
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef) and TREES.keys() & set(imports(node))
    ]
    assert not late


def test_the_numerical_layers_see_arrays_only():
    labelled = [
        (name, used)
        for name, tree in TREES.items()
        if layer(name) in ARRAYS_ONLY
        for used in imports(tree)
        if used.partition(".")[0] in ("pandas", "statsmodels")
    ]
    assert not labelled


def public_functions():
    for thing in (getattr(pm, name) for name in pm.__all__):
        if not inspect.isclass(thing):
            yield thing
            continue
        for name in dir(thing):
            if name == "__init__" or not name.startswith("_"):
                member = inspect.getattr_static(thing, name)
                wrapped = (getattr(member, key, None) for key in ("fget", "func", "__func__"))
                yield next(filter(None, wrapped), member)


def test_few_public_annotations_are_a_bare_any():
    ours = {f for f in public_functions() if inspect.isfunction(f) and f.__module__ in TREES}
    notes = [(f.__qualname__, *note) for f in ours for note in f.__annotations__.items()]
    bare = [note[:2] for note in notes if str(note[2]) in ("Any", "typing.Any")]
    assert len(notes) > 200
    assert len(bare) <= MOST_BARE_ANY * len(notes), sorted(bare)


def test_a_type_checker_knows_what_fit_returns(tmp_path):
    pytest.importorskip("mypy")
    script = tmp_path / "analysis.py"
    script.write_text("""import numpy as np
import pelmodels as pm
res = pm.IVModel(np.ones(9), np.ones((9, 1)), np.ones((9, 2))).fit()
reveal_type(res)
res.anderson_rubin_set()
res.andersen_rubin_set()
""")
    # From the project's folder, so that the cache of `mypy pelmodels` serves.
    command = [sys.executable, "-m", "mypy", "--no-error-summary", script]
    done = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True)
    lines = [line for line in done.stdout.splitlines() if script.name in line]
    assert len(lines) == 2, done.stdout + done.stderr
    assert 'IVResults"' in lines[0]
    assert 'has no attribute "andersen_rubin_set"' in lines[1]
