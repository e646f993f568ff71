"""The package's shape: what it imports, and what it promises to keep."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import torchbilinear as tb

ROOT = Path(tb.__file__).parent
LAYERS = [
    ["_checks", "_files", "_tensors"],
    ["linalg"],
    ["operators", "priors", "losses"],
    ["initializers", "_alignment", "metrics", "testing"],
    ["solvers"],
    ["baselines", "learned", "problems"],
    ["applications", "io", "training"],
    ["cli", "__main__"],
]


def test_imports_run_one_way():
    level = {name: i for i, names in enumerate(LAYERS) for name in names}
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        own = level[path.relative_to(ROOT).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchbilinear"):
                for alias in node.names:
                    part = f"{node.module}.{alias.name}".split(".")[1]
                    assert level.get(part, 0) <= own, f"{path} imports {part}"


def test_solving_loads_nothing_heavier_than_torch():
    code = (
        "import sys, torch, numpy.random; before = set(sys.modules); import torchbilinear as tb;"
        "tb.solve(*tb.problems.bilinear_equations(3, 2, 20)[:2]);"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert set(run.stdout.split()) - sys.stdlib_module_names <= {"torchbilinear", "numpy", "torch"}


def test_every_public_name_exists_and_is_documented():
    for name in tb.__all__:
        value = getattr(tb, name)
        if isinstance(value, type(importlib)):
            for member in value.__all__:
                assert getattr(value, member).__doc__, f"tb.{name}.{member}"
        assert value.__doc__, name
