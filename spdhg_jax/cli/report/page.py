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

import jinja2

from spdhg_jax._core.text import counted, printable
from spdhg_jax.cli.flags import INPUT_FILES, as_typed
from spdhg_jax.cli.recon.outcome import Outcome
from spdhg_jax.cli.report import figures
from spdhg_jax.cli.report.diagnostics import Diagnostics
from spdhg_jax.cli.report.record import SOFTWARE
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.paths import locate


def write_page(path: Path, outcome: Outcome, diagnostics: Diagnostics) -> None:
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    template = jinja2.Template(
        source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    scan = diagnostics.scan
    page = template.render(
        name=_without_folder(outcome.job.source),
        ending=_sentence(outcome.ending),
        is_sound=outcome.is_sound,
        facts=_facts(outcome),
        warnings=map(_sentence, outcome.warnings),
        images=figures.images(scan, diagnostics),
        stack=figures.overview(scan, diagnostics),
        sampling=figures.sampling(scan, diagnostics),
        convergence=figures.convergence(diagnostics, outcome.settings.goal),
        maps=figures.coil_maps(scan, diagnostics),
        choices=_choices(outcome, diagnostics),
        command=_command(outcome),
        software=", ".join(f"{name} {version}" for name, version in SOFTWARE.items()),
    )
    with atomic_write(path) as file:
        file.write(page.encode())


def _facts(outcome: Outcome) -> list[str]:
    result = outcome.result
    facts = [outcome.size, f"{outcome.seconds:.1f} s on {result.device}"]
    if math.isfinite(result.distance):
        facts.insert(0, f"distance {result.distance:.1e}")
    if math.isfinite(result.misfit):
        facts.insert(0, f"misfit {result.misfit:.1f}")
    if result.fell_back:
        facts.append("fell back to the proven setting")
    return facts


def _choices(outcome: Outcome, diagnostics: Diagnostics) -> list[tuple[str, str]]:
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
    return [(_sentence(text), flag) for text, flag in rows]


def _command(outcome: Outcome) -> list[str]:
    flags = [
        as_typed(name, _without_folder(value) if name in INPUT_FILES else value)
        for name, value in outcome.options.items()
        if value is not None
    ]
    names = [_without_folder(outcome.job.source), printable(outcome.job.outputs.image.name)]
    files = [f"./{name}" if name.startswith("-") else name for name in names]
    return [shlex.quote(word) for word in ("spdhg", "recon", *files, *flags)]


def _without_folder(spec: str) -> str:
    path, variable = locate(spec)
    return printable(os.path.basename(path) + (f":{variable}" if variable else ""))


def _sentence(text: str) -> str:
    """With a capital, unless it begins with a symbol such as λ or k-space."""
    return re.sub(r"^[a-z](?=[a-z ])", lambda match: match[0].upper(), printable(text, 2000))
