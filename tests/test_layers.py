"""The package keeps the shape that docs/architecture.md draws."""

import ast
import re
from pathlib import Path

import pytest

import spdhg_jax as sj
from tests.support import shipped_subclasses

pytestmark = pytest.mark.quick

ROOT = Path(__file__).parents[1]
LAYERS = [
    "errors",
    "_core",
    "operators",
    "functionals",
    "problem",
    "solvers",
    "mri",
    "recon",
    "cli",
]


def imports(path):
    nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
    names = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
    return {name for name in names if name.startswith("spdhg_jax.")}


def test_imports_point_one_way():
    allowed = {layer: set(LAYERS[: i + 1]) for i, layer in enumerate(LAYERS)}
    allowed["io"] = {"io", "_core", "errors"}
    for layer, below in allowed.items():
        for path in ROOT.glob(f"spdhg_jax/{layer}/**/*.py"):
            used = {name.split(".")[1] for name in imports(path)} & allowed.keys()
            assert used <= below | ({"io"} if layer in ("recon", "cli") else set()), path


def test_the_solvers_name_no_built_in_operator_or_functional():
    shipped = shipped_subclasses(sj.Operator) | shipped_subclasses(sj.Functional)
    names = {kind.__name__ for kind in shipped if ".solvers." not in kind.__module__}
    names -= {*sj.sampling.__all__, *sj.rules.__all__}  # `Weighted` and `Diagonal` name two things
    assert {"Windowed", "WaveletL1", "Sum"} <= names
    for path in ROOT.glob("spdhg_jax/solvers/**/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        named = {getattr(node, field, None) for node in nodes for field in ("id", "attr", "name")}
        assert named & names == set(), path


def test_the_application_takes_only_public_names_from_the_solvers_and_the_problem():
    for path in [*ROOT.glob("spdhg_jax/recon/**/*.py"), *ROOT.glob("spdhg_jax/cli/**/*.py")]:
        layers = {name.split(".")[1] for name in imports(path)}
        assert not layers & {"solvers", "problem"}, path


def test_experiments_use_the_public_api_alone():
    for path in ROOT.glob("experiments/**/*.py"):
        assert not imports(path) and not re.search(r"import spdhg_jax\.", path.read_text()), path
