"""The docs' code blocks and the docstrings' examples run, and the docs match the package."""

import ast
import doctest
import importlib
import re
import shlex
import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

import spdhg_jax as sj
from spdhg_jax import cli
from spdhg_jax.cli import commands

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCES = sorted(ROOT.glob("spdhg_jax/**/*.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


@pytest.fixture
def example_files(tmp_path, monkeypatch, program):
    """The working folder, with each file that a page may name."""
    monkeypatch.chdir(tmp_path)
    generator = program("ismrmrd_generate_cartesian_shepp_logan")
    subprocess.run([generator, "-m", "32", "-C", "-o", "scan.h5"], check=True, capture_output=True)
    kspace, maps = sj.io.read_scan("scan.h5").kspace, sj.mri.birdcage_maps(8, (32, 32))
    np.save("kspace.npy", kspace)
    np.save("maps.npy", maps)
    scipy.io.savemat("scan.mat", {"data": kspace, "sens": maps, "pattern": np.ones((32, 32))})


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, request, quick_compilation):
    runnable = [code for code in blocks(page, "python") if not code.startswith("# Needs a cluster")]
    if any(name in code for code in runnable for name in ("scan.h5", "kspace.npy")):
        request.getfixturevalue("example_files")
    namespace = {"__name__": __name__}
    for code in runnable:
        exec(compile(code, page.name, "exec"), namespace)


def test_commands_run(example_files, monkeypatch, quick_compilation):
    monkeypatch.setattr(commands, "set_up_jax", lambda *_, **__: None)
    lines = [line for page in PAGES for code in blocks(page, "sh") for line in code.splitlines()]
    examples = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("spdhg ")]
    assert examples
    for arguments in examples:
        assert cli.main(arguments) == 0, arguments


def test_docstring_examples(quick_compilation):
    names = [module_name(path) for path in SOURCES if ">>>" in path.read_text()]
    shared = {"sj": sj, "jax": jax, "jnp": jnp}
    results = [doctest.testmod(importlib.import_module(name), extraglobs=shared) for name in names]
    assert all(result.attempted and not result.failed for result in results)


def test_the_api_page_has_every_public_name_and_flag():
    text = (ROOT / "docs/api.md").read_text()
    modules = (sj, sj.mri, sj.io, sj.sampling, sj.theory)
    names = [name for module in modules for name in module.__all__]
    options = [option for command in commands.spdhg.commands.values() for option in command.params]
    flags = [flag for option in options for flag in option.opts if flag.startswith("--")]
    assert [name for name in names + flags if not re.search(rf"[`.]{name}\b", text)] == []


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text())
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_imports_point_one_way():
    below = {"operators": set(), "functionals": {"operators"}, "io": set()}
    below["solvers"] = {"functionals", "operators"}
    below["mri"] = below["solvers"] | {"solvers"}
    layers = {*below, "cli", "recon"}
    for path in SOURCES:
        layer = path.relative_to(ROOT).parts[1]
        imports = [
            n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)
        ]
        names = {f"{node.module}.{alias.name}" for node in imports for alias in node.names}
        used = {name.split(".")[1] for name in names if name.startswith("spdhg_jax.")}
        if layer in below:
            assert used & layers <= below[layer] | {layer}, path
