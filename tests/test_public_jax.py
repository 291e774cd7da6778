"""The source uses only what JAX makes public, so that a new JAX does not break it unannounced."""

import ast
import re
from pathlib import Path

import jax
import pytest

pytestmark = pytest.mark.quick

ROOT = Path(__file__).parents[1]
PRIVATE = re.compile(r"\bjax(lib)?(\.\w+)*\._(?!_)|\bjaxlib\.(?!__version__)\w")
# JAX exports these, but marks them for deletion or as not for use.
WITHDRAWN = re.compile(r"primitive_batchers|DO_NOT_USE")
# Objects hide where they come from, so their private names are listed: here a jitted function's.
OF_OBJECTS = {n for n in dir(jax.jit(abs)) if re.match("_[a-z]", n)}


def faults(source):
    """Private names in imports, attributes, `getattr` and strings, and patches of JAX's modules."""
    nodes, bound, names = list(ast.walk(ast.parse(source))), {}, set()
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                names.add(full := prefix + alias.name)
                bound[alias.asname or alias.name] = full

    def dotted(node):
        match node:
            case ast.Name(name):
                return bound.get(name, name)
            case ast.Attribute(owner, name):
                return f"{dotted(owner)}.{name}"
            case ast.Call(ast.Name("getattr" | "setattr"), [owner, ast.Constant(name), *_]):
                return f"{dotted(owner)}.{name}"
            case ast.Constant(str(text)):
                return text
        return ""

    names |= set(map(dotted, nodes))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    assigned = {dotted(node) for node in attributes if isinstance(node.ctx, ast.Store)}
    return (
        {name for name in names if PRIVATE.search(name) or WITHDRAWN.search(name)}
        | {name for name in assigned if name.startswith("jax.")}
        | {node.attr for node in attributes} & OF_OBJECTS
    )


def test_the_source_reaches_for_no_private_name_of_jax():
    paths = [*ROOT.glob("spdhg_jax/**/*.py"), *ROOT.glob("experiments/**/*.py")]
    assert paths
    assert {path: found for path in paths if (found := faults(path.read_text()))} == {}


def test_the_source_never_asks_for_the_default_backend():
    """It ignores `jax.default_device`, and the device that the arrays are on."""
    paths = list(ROOT.glob("spdhg_jax/**/*.py"))
    assert paths and [path for path in paths if "default_backend" in path.read_text()] == []


@pytest.mark.parametrize(
    "source",
    [
        "import jax._src.core",
        "from jax import _src",
        "from jax._src import lru_cache",
        "import jax as j; j.config._value_holders",
        "from jax import lax; getattr(lax, '_const')",
        "from jaxlib import xla_client",
        "logging.getLogger('jax._src.xla_bridge')",
        "from jax.interpreters import batching; batching.primitive_batchers[p] = rule",
        "from jax import lax; lax.scan = ours",
        "step._cache_size()",
    ],
)
def test_the_check_finds_each_way(source):
    assert faults(source)


def test_the_check_passes_public_names_and_our_own():
    assert not faults("import jax, jaxlib, spdhg_jax._core; jax.__version__, jaxlib.__version__")
