"""The package's shape: what it imports, and what it promises to keep."""

import ast
import collections
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchbilinear as tb

ROOT = Path(tb.__file__).parent
LAYERS = [
    ["_checks", "_compiling", "_draws", "_files", "_inheritance", "_precision", "_tensors"],
    ["linalg", "_processes", "_progress", "_state_files"],
    ["operators", "priors", "losses"],
    ["initializers", "_alignment", "metrics"],
    ["solvers"],
    ["baselines", "learned", "problems"],
    ["applications", "io", "testing", "training"],
    ["cli", "__main__"],
]


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


TREES = {module_name(p): ast.parse(p.read_text(encoding="utf-8")) for p in ROOT.rglob("*.py")}
INNER = {name: tree for name, tree in TREES.items() if name != "torchbilinear"}


def imported(tree):
    """The package's modules that a file imports, in any way and at any depth."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would escape these tests"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            names |= {name if name in TREES else node.module for name in inner}
    return names & INNER.keys()


def package(name):
    return name.split(".")[1]


def test_every_form_of_import_is_seen():
    code = "import torchbilinear.io\ndef f():\n from torchbilinear import cli, metrics as m"
    assert set(map(package, imported(ast.parse(code)))) == {"io", "cli", "metrics"}


def test_imports_run_one_way():
    level = {name: i for i, names in enumerate(LAYERS) for name in names}
    for name, tree in INNER.items():
        for other in imported(tree):
            assert level[package(other)] <= level[package(name)], f"{name} imports {other}"


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({name: imported(tree) for name, tree in INNER.items()}).prepare()


def test_private_members_stay_in_their_package():
    owners, uses = collections.defaultdict(set), set()
    for name, tree in INNER.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                owners[node.name].add(package(name))
            elif isinstance(node, ast.Attribute) and re.match("_[a-zA-Z]", node.attr):
                if isinstance(node.ctx, ast.Store):
                    owners[node.attr].add(package(name))
                uses.add((node.attr, name))
    assert not [(attr, at) for attr, at in uses if owners[attr] and package(at) not in owners[attr]]


def test_only_the_registrations_of_the_solvers_name_a_model():
    models = {n for n in tb.operators.__all__ if ".models." in getattr(tb.operators, n).__module__}
    naming = {
        name
        for name, tree in INNER.items()
        for node in ast.walk(tree)
        if package(name) == "solvers"
        and isinstance(node, ast.ImportFrom)
        and (".models" in node.module or models & {alias.name for alias in node.names})
    }
    assert naming == {"torchbilinear.solvers.auto.registrations"}


def test_no_folder_grows_past_one_job():
    assert max(collections.Counter(path.parent for path in ROOT.rglob("*.py")).values()) <= 16


def test_solving_loads_nothing_heavier_than_torch():
    code = (
        "import sys, torch, numpy.random; before = set(sys.modules); import torchbilinear as tb;"
        "tb.solve(*tb.problems.bilinear_equations(3, 2, 20)[:2]);"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert set(run.stdout.split()) - sys.stdlib_module_names <= {"torchbilinear", "numpy", "torch"}


def public_names():
    for name in tb.__all__:
        yield name, (value := getattr(tb, name))
        for member in getattr(value, "__all__", ()):
            yield f"{name}.{member}", getattr(value, member)


def own_docstring(value):
    """The one written in the source: not an inherited one, nor a dataclass's signature."""
    if inspect.ismodule(value):
        return value.__doc__
    value = inspect.unwrap(value)
    definitions = (node for node in TREES[value.__module__].body if hasattr(node, "name"))
    return next(ast.get_docstring(node) for node in definitions if node.name == value.__name__)


def test_every_public_name_has_a_docstring_of_its_own():
    assert not [name for name, value in public_names() if not own_docstring(value)]


@pytest.mark.parametrize("base", ["operators.Operator", "solvers.Solver"])
def test_operators_and_solvers_have_a_formula_and_an_example(base):
    names = dict(public_names())
    without_one = ("operators.Operator", "solvers.LiftedSolver")
    for name, value in names.items():
        if inspect.isclass(value) and issubclass(value, names[base]) and name not in without_one:
            text, _, example = own_docstring(value).partition(">>>")
            assert example, f"{name} has no example"
            assert re.search("[=←‖]|[−·]", text), f"{name} has no formula"
            if base == "operators.Operator":
                assert "(..., " in text, f"{name} gives no shapes"
