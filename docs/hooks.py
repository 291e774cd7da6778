"""Gives the docs site the pages and files that live outside docs/, and the reference."""

import inspect
import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import spdhg_jax as sj

DOCS = Path(__file__).parent
ROOT = DOCS.parent
TOP_PAGES = {
    ROOT / "README.md": "index.md",
    ROOT / "CONTRIBUTING.md": "contributing.md",
    ROOT / "CHANGELOG.md": "changelog.md",
}
LINK = re.compile(r"(?<=\]\()[^)#:]+(?=[#)])")
# The methods of these are public, since users write subclasses of them.
BASE_CLASSES = ("Operator", "Functional", "Rule")


def on_files(files: Files, config: Any) -> Files:
    def place(path: Path) -> str:
        """Where a file of the repository is on the site. It is added if it is not yet there."""
        if path in TOP_PAGES or path.is_relative_to(DOCS):
            return TOP_PAGES.get(path) or path.relative_to(DOCS).as_posix()
        # Anything but a picture is served as plain text.
        uri = f"source/{path.relative_to(ROOT).as_posix()}" + ".txt" * (path.suffix != ".png")
        if uri not in files.src_uris:
            files.append(File.generated(config, uri, abs_src_path=str(path)))
        return uri

    for page in [*TOP_PAGES, *DOCS.glob("*.md")]:
        text = LINK.sub(
            lambda link, page=page: place(Path(os.path.normpath(page.parent / link[0]))),
            page.read_text(encoding="utf-8"),
        )
        if (stale := files.get_file_from_path(place(page))) is not None:
            files.remove(stale)
        files.append(File.generated(config, place(page), content=text))
    files.append(File.generated(config, "reference.md", content=reference()))
    return files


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
