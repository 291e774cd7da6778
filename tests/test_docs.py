"""The docs' code blocks and the docstrings' examples run, and the docs match the package."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.cli import commands
from tests.support import code_blocks, run_commands, run_python_blocks

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
SOURCES = sorted(ROOT.glob("spdhg_jax/**/*.py"))


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if code_blocks(p, "python")], ids=lambda page: page.name
)
def test_programs_and_commands_run(page, request, spdhg):
    if any(name in page.read_text() for name in ("scan.h5", "kspace.npy")):
        request.getfixturevalue("example_files")
    assert run_python_blocks(page) + run_commands(page, spdhg)


def public_objects():
    modules = (sj, sj.mri, sj.io, sj.rules, sj.sampling, sj.theory, sj.adaptive)
    objects = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: value for name, value in objects.items() if not inspect.ismodule(value)}


@pytest.mark.quick
def test_every_public_docstring_has_each_argument_and_an_example():
    for name, value in public_objects().items():
        has_no_constructor = value in (sj.InputError, sj.adaptive.Solver, sj.adaptive.Progress)
        arguments = [] if has_no_constructor else inspect.signature(value).parameters
        described = re.findall(r"^ +(\w+): ", value.__doc__, re.MULTILINE)
        assert {a for a in arguments if a[0] != "_"} <= set(described), name
        assert ">>>" in value.__doc__, name


def test_docstring_examples(folder):
    names = [module_name(path) for path in SOURCES if ">>>" in path.read_text()]
    shared = {"sj": sj, "jax": jax, "jnp": jnp, "np": np}
    results = [doctest.testmod(importlib.import_module(name), extraglobs=shared) for name in names]
    assert all(result.attempted and not result.failed for result in results)


def test_the_api_page_has_every_public_name_and_flag():
    text = (ROOT / "docs/api.md").read_text()
    modules = (sj, sj.mri, sj.io, sj.rules, sj.sampling, sj.theory, sj.adaptive)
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
