"""The HTML report: one page that needs nothing else, and can be passed on.

Headers and the names of folders may identify a patient. So the page has files' own names alone,
and none of the scan's notes, which may quote the file.
"""

import math
import os
import re
import shlex
from importlib import resources
from pathlib import Path
from xml.etree.ElementTree import Element

from spdhg_jax._core.text import counted, printable
from spdhg_jax.cli.flags import INPUT_FILES, as_typed
from spdhg_jax.cli.recon.outcome import Outcome
from spdhg_jax.cli.report import figures
from spdhg_jax.cli.report.diagnostics import Diagnostics
from spdhg_jax.cli.report.markup import document, tag
from spdhg_jax.cli.report.record import SOFTWARE
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.paths import locate

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_page(path: Path, outcome: Outcome, diagnostics: Diagnostics) -> None:
    scan, name = diagnostics.scan, _without_folder(outcome.job.source)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", name),
        tag("style", resources.files(__package__).joinpath("page.css").read_text()),
    )
    sampling = figures.sampling(scan, diagnostics)
    convergence = figures.convergence(diagnostics, outcome.settings.goal)
    body = tag(
        "body",
        tag("h1", name),
        _ending(outcome),
        *(tag("p", _sentence(warning), class_="warning") for warning in outcome.warnings),
        figures.images(scan, diagnostics),
        figures.overview(scan, diagnostics),
        tag("div", sampling, convergence, class_="pair"),
        figures.coil_maps(scan, diagnostics),
        _choices(outcome, diagnostics),
        _command(outcome),
        tag("footer", ", ".join(f"{name} {version}" for name, version in SOFTWARE.items())),
    )
    with atomic_write(path) as file:
        file.write(document(tag("html", head, body, lang="en")))


def _ending(outcome: Outcome) -> Element:
    result = outcome.result
    facts = [outcome.size, f"{outcome.seconds:.1f} s on {result.device}"]
    if math.isfinite(result.distance):
        facts.insert(0, f"distance {result.distance:.1e}")
    if math.isfinite(result.misfit):
        facts.insert(0, f"misfit {result.misfit:.1f}")
    if result.fell_back:
        facts.append("fell back to the proven setting")
    ending = tag("strong", _sentence(outcome.ending), class_="good" if outcome.is_sound else "bad")
    return tag("p", ending, *(f" · {fact}" for fact in facts))


def _choices(outcome: Outcome, diagnostics: Diagnostics) -> Element:
    """The run's own sentences, and one for each main flag of which they say nothing."""
    scan, options = outcome.scan, outcome.options
    origin = "given" if scan.maps is not None else "estimated" if scan.coils > 1 else "flat"
    usual = {
        "--reg": f"the regulariser is {options['reg']}",
        "--lam": f"the weight is {outcome.lams}",
        "--scale": f"the data are divided by {outcome.result.scale:.4g}",
        "--maps": f"the coil maps are {origin}",
        "--map-sets": f"{counted(len(diagnostics.maps), 'set')} of maps",
        "--tol": f"the goal is a distance of {outcome.settings.goal:g}",
    }
    parts = (re.fullmatch(r"(.*?)(?: \(([^()]*)\))?", text, re.DOTALL) for text in outcome.choices)
    rows = [(match[1], match[2] or "") for match in parts if match]
    named = {flag for _, flags in rows for flag in re.findall(r"--[\w-]+", flags)}
    rows += [(text, flag) for flag, text in usual.items() if flag not in named]
    table = tag(
        "table",
        tag("tr", tag("th", "Choice"), tag("th", "To change it")),
        *(
            tag("tr", tag("td", _sentence(text)), tag("td", tag("code", flag)))
            for text, flag in rows
        ),
    )
    return figures.section("Choices", None, table)


def _command(outcome: Outcome) -> Element:
    flags = [
        as_typed(name, _without_folder(value) if name in INPUT_FILES else value)
        for name, value in outcome.options.items()
        if value is not None
    ]
    names = [_without_folder(outcome.job.source), printable(outcome.job.outputs.image.name)]
    files = [f"./{name}" if name.startswith("-") else name for name in names]
    words = (tag("span", shlex.quote(word)) for word in ("spdhg", "recon", *files, *flags))
    line = tag("pre", *(part for word in words for part in (word, " ")))
    return figures.section("To repeat the run", "The files' folders are left out.", line)


def _without_folder(spec: str) -> str:
    path, variable = locate(spec)
    return printable(os.path.basename(path) + (f":{variable}" if variable else ""))


def _sentence(text: str) -> str:
    """With a capital, unless it begins with a symbol such as λ or k-space."""
    return re.sub(r"^[a-z](?=[a-z ])", lambda match: match[0].upper(), printable(text, 2000))
