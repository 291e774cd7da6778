"""Gathers the docs site's pages, the files that they link to and the reference in build/pages/."""

import inspect
import os
import re
import shutil
from pathlib import Path
from typing import Any

import spdhg_jax as sj

DOCS = Path(__file__).parent
ROOT = DOCS.parent
PAGES = ROOT / "build" / "pages"
TOP_PAGES = {
    ROOT / "README.md": "index.md",
    ROOT / "CONTRIBUTING.md": "contributing.md",
    ROOT / "CHANGELOG.md": "changelog.md",
}
LINK = re.compile(r"(?<=\]\()[^)#:]+(?=[#)])")
# The methods of these are public, since users write subclasses of them.
BASE_CLASSES = ("Operator", "Functional", "Rule")


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    PAGES.mkdir(parents=True)
    for page in [*TOP_PAGES, *DOCS.glob("*.md")]:
        text = LINK.sub(
            lambda link, page=page: place(Path(os.path.normpath(page.parent / link[0]))),
            page.read_text(encoding="utf-8"),
        )
        (PAGES / place(page)).write_text(text, encoding="utf-8")
    (PAGES / "reference.md").write_text(reference(), encoding="utf-8")


def place(path: Path) -> str:
    """Where a file of the repository is on the site. Any but a page is copied there."""
    if path in TOP_PAGES or (path.parent == DOCS and path.suffix == ".md"):
        return TOP_PAGES.get(path, path.name)
    # Anything but a picture is served as plain text.
    uri = f"source/{path.relative_to(ROOT).as_posix()}" + ".txt" * (path.suffix != ".png")
    (PAGES / uri).parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(path, PAGES / uri)
    return uri


def reference() -> str:
    lines = ["# Reference", "The examples assume `jax`, `jnp`, `np` and `import spdhg_jax as sj`."]
    for prefix in ("", ".adaptive", ".rules", ".sampling", ".theory", ".mri", ".io"):
        module = getattr(sj, prefix[1:]) if prefix else sj
        lines.append(f"## sj{prefix}")
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                members = "" if name in BASE_CLASSES else "\n    options: {members: false}"
                lines += [f"### {name}", f"```python\nsj{prefix}.{name}{arguments(value)}\n```"]
                lines.append(f"::: {value.__module__}.{name}{members}")
    return "\n\n".join(lines)


def arguments(value: Any) -> str:
    """The signature without its types. Only the live object knows a pytree's fields."""
    if isinstance(value, type) and issubclass(value, Exception):
        return ""
    public = [p for p in inspect.signature(value).parameters.values() if p.name[0] != "_"]
    text = str(inspect.Signature([p.replace(annotation=p.empty) for p in public]))
    return re.sub("<[^>]*>", "...", text)


if __name__ == "__main__":
    main()
