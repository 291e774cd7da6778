"""The HTML report: one page that needs nothing else, and can be passed on.

Headers and the names of folders may identify a patient. So the page has files' own names alone,
and none of the scan's notes, which may quote the file.
"""

import math
import re
import shlex
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np
from PIL import Image

from spdhg_jax._core.text import counted, printable
from spdhg_jax.cli.outcome import SOFTWARE, Outcome, without_folder
from spdhg_jax.cli.report import pictures
from spdhg_jax.cli.report.diagnostics import Diagnostics
from spdhg_jax.io import Scan
from spdhg_jax.io.atomic import atomic_write

# The sections of a page that have pictures.


_LARGE, _SMALL = 1024, 128  # pixels along the longer side, at most
_MOST_CURVES = 64


class Figure(NamedTuple):
    source: str
    caption: str
    aspect: float


class Section(NamedTuple):
    title: str
    remark: str
    rows: list[list[Figure]]
    columns: int | None = None


def images(scan: Scan, diagnostics: Diagnostics) -> Section:
    white = pictures.white_of(diagnostics.zero_filled)
    zero_filled = "Zero-filled" if scan.trajectory is None else "Gridded"
    columns = {
        "Reconstruction": (diagnostics.image, pictures.white_of(diagnostics.image)),
        zero_filled: (diagnostics.zero_filled, white),
    }
    if diagnostics.residual is None or diagnostics.misfits is None:
        remark = "There is no residual, since the run kept no image for each set of maps."
    else:
        gain = _round_up(max(1, white / pictures.white_of(diagnostics.residual) / 2.5))
        columns[f"Residual × {gain}"] = diagnostics.residual, white / gain
        misfit, data = diagnostics.misfits.sum(axis=1)
        remark = (
            f"The residual is the part of the data that the image does not explain, "
            f"{math.sqrt(misfit / data):.1%} of their norm. It should look like noise. Edges in it "
            "mean that λ is large, and whole structures mean wrong maps or motion."
        )
    figures = [
        _figure(pictures.grey(planes[i], white), title + where, aspect)
        for i, (where, aspect) in enumerate(_views(scan))
        for title, (planes, white) in columns.items()
    ]
    place = f" of {_place(scan, diagnostics.place)}" if diagnostics.place else ""
    return Section(f"Image{place}", remark, [figures], len(columns))


def overview(scan: Scan, diagnostics: Diagnostics) -> Section | None:
    if len(diagnostics.overview) < 2:
        return None
    white, aspect = pictures.white_of(list(diagnostics.overview.values())), _views(scan)[0][1]
    figures = [
        _figure(pictures.grey(image, white), _place(scan, place), aspect, 2 * _SMALL)
        for place, image in diagnostics.overview.items()
    ]
    remark = (
        f"{len(figures)} of {counted(math.prod(scan.stack_shape), 'image')}, on one grey scale."
    )
    return Section("Stack", remark, [figures])


def sampling(scan: Scan, diagnostics: Diagnostics) -> Section:
    rank, samples, shape = len(scan.image_shape), diagnostics.sampling, scan.image_shape
    if scan.trajectory is None:
        share = samples.mean()
        remark = f"{share:.1%} of k-space, an acceleration of {1 / share:.2f}. Samples are white."
        shown = [pictures.grey(plane, 1) for plane in pictures.planes(samples, rank)]
    else:
        shots, length, _ = samples.shape
        marked = " The first shot is orange." if shots > 1 else ""
        remark = f"{counted(shots, 'shot')} of {counted(length, 'sample')}.{marked}"
        shown = [
            pictures.scattered(samples[..., [down, across]], (shape[down], shape[across]))
            for down, across in pictures.plane_axes(rank)
        ]
    figures = [
        _figure(picture, f"k-space{where}", picture.width / picture.height)
        for picture, (where, _) in zip(shown, _views(scan), strict=True)
    ]
    return Section("Sampling", remark, [figures], len(figures))


def convergence(diagnostics: Diagnostics, tol: float) -> Section:
    # Of a long stack, the slices that took longest.
    others = sorted(filter(None, diagnostics.other_curves), key=lambda c: c[-1])[-_MOST_CURVES:]
    if not (diagnostics.curve or others):
        return Section("Convergence", "The run ended with no estimate of the distance to plot.", [])
    remark = "The estimated relative distance from the minimiser."
    remark += " The rest of the stack is grey." if others else ""
    plot = pictures.convergence_plot(diagnostics.curve, others, tol)
    figure = _figure(plot, "Distance against epoch", plot.width / plot.height)
    return Section("Convergence", remark, [[figure]])


def coil_maps(scan: Scan, diagnostics: Diagnostics) -> Section:
    white, aspect = pictures.white_of([diagnostics.maps]), _views(scan)[0][1]
    captions = [f"coil {i}" for i in range(diagnostics.maps.shape[1])]
    remark = "Brightness is magnitude, and hue is phase. They should cover the whole object."
    if diagnostics.misfits is not None:
        misfit, data = diagnostics.misfits
        captions = [
            f"{caption}: {math.sqrt(misfit[i] / data[i]):.0%}" if data[i] else f"{caption}: no data"
            for i, caption in enumerate(captions)
        ]
        remark += " Each coil has its residual, as a share of its data."
    remark += " Coils that were whitened or compressed are mixtures of the scanner's."
    rows = [
        [
            _figure(pictures.coloured(coil, white), caption, aspect, _SMALL)
            for coil, caption in zip(maps, captions, strict=True)
        ]
        for maps in diagnostics.maps
    ]
    return Section("Coil maps", remark, rows)


def _figure(picture: Image.Image, caption: str, aspect: float, longest: int = _LARGE) -> Figure:
    return Figure(pictures.data_url(picture, longest), caption, aspect)


def _round_up(number: float) -> int:
    """The first of 1, 2, 5, 10, 20, … that is no less than a number of at least 1."""
    power = 10 ** math.floor(math.log10(number))
    return next(digit * power for digit in (1, 2, 5, 10) if digit * power >= number)


def _views(scan: Scan) -> list[tuple[str, float]]:
    """Each plane's name for a caption, and its width over its height."""
    rank, geometry = len(scan.image_shape), scan.geometry
    extent = np.array(geometry.interpolated if geometry else scan.image_shape, float)
    if geometry and geometry.voxel_size:
        extent *= geometry.voxel_size[-rank:]
    names = scan.image_axes
    return [
        (f", {names[down]}–{names[across]}" if rank == 3 else "", extent[across] / extent[down])
        for down, across in pictures.plane_axes(rank)
    ]


def _place(scan: Scan, place: tuple[int, ...]) -> str:
    return ", ".join(f"{axis} {i}" for axis, i in zip(scan.stack_axes, place, strict=True))


# The HTML report: one page that needs nothing else, and can be passed on.


def write_page(path: Path, outcome: Outcome, diagnostics: Diagnostics) -> None:
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    template = jinja2.Template(
        source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    scan = diagnostics.scan
    page = template.render(
        name=printable(without_folder(outcome.job.source)),
        ending=_sentence(outcome.ending),
        is_sound=outcome.is_sound,
        facts=_facts(outcome),
        warnings=map(_sentence, outcome.warnings),
        images=images(scan, diagnostics),
        stack=overview(scan, diagnostics),
        sampling=sampling(scan, diagnostics),
        convergence=convergence(diagnostics, outcome.settings.goal),
        maps=coil_maps(scan, diagnostics),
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
    names = [without_folder(outcome.job.source), outcome.job.outputs.image.name]
    files = [f"./{name}" if name.startswith("-") else name for name in names]
    words = ("spdhg", "recon", *files, *outcome.flags)
    return [shlex.quote(printable(word, 2000)) for word in words]


def _sentence(text: str) -> str:
    """With a capital, unless it begins with a symbol such as λ or k-space."""
    return re.sub(r"^[a-z](?=[a-z ])", lambda match: match[0].upper(), printable(text, 2000))
