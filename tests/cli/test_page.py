"""The HTML report, read back as a browser would."""

import base64
import io
import os
import re
import shlex
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from spdhg_jax.cli.progress import Follower
from spdhg_jax.cli.report import pictures
from tests.support import centred_fft, small_scan

RECON = "recon k.npy out.npy --maps maps.npy --reg l2 --lam 0.5 --report page.html"

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Page(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tags, self.text, self.source = [], "", Path("page.html").read_text("utf-8")
        self.feed(self.source)

    def handle_starttag(self, name, attributes):
        self.tags.append((name, dict(attributes)))

    def handle_data(self, text):
        self.text += text

    def pictures(self, caption):
        images = (a for name, a in self.tags if name == "img" and a["alt"].startswith(caption))
        files = (io.BytesIO(base64.b64decode(image["src"].split(",")[1])) for image in images)
        return [np.asarray(Image.open(file)).astype(float) for file in files]

    def shows(self, caption, *arrays):
        """Whether its pictures with this caption are these magnitudes, but for their brightness."""
        pairs = zip(self.pictures(caption), arrays, strict=True)
        return all(np.corrcoef(p.ravel(), np.abs(a).ravel())[0, 1] > 0.999 for p, a in pairs)

    @property
    def residual(self):
        return float(re.search(r"([\d.]+)% of their norm", self.text)[1]) / 100


def coil_combined(kspace):
    return np.linalg.norm(centred_fft(kspace.conj(), kspace.ndim - 1), axis=0)


def misfit(kspace, maps, image):
    return kspace.any(axis=0) * centred_fft(maps * image, image.ndim) - kspace


def test_the_pictures_and_the_residual_are_those_of_the_run(spdhg):
    status, out, _ = spdhg(RECON)
    page, (kspace, maps), image = Page(), small_scan(), np.load("out.npy")
    residual = misfit(kspace, maps, image)
    assert status == 0 and re.search(r"onverged at epoch \d+", out)[0] in page.text
    assert page.shows("Reconstruction", image) and page.shows("k-space", kspace.any(axis=0))
    assert page.shows("Zero-filled", coil_combined(kspace))
    assert page.shows("Residual", coil_combined(residual))
    assert page.residual == pytest.approx(np.linalg.norm(residual) / np.linalg.norm(kspace), 0.01)
    for i, picture in enumerate(page.pictures("coil")):
        assert (
            f"coil {i}: {np.linalg.norm(residual[i]) / np.linalg.norm(kspace[i]):.0%}" in page.text
        )
        assert np.corrcoef(picture.sum(2).ravel(), np.abs(maps[i]).ravel())[0, 1] > 0.999
    assert "inferred as coil,y,x--axes" in page.text
    # The blue curve ends under the green line of --tol.
    (plot,) = page.pictures("Distance against epoch")
    curve, goal = ((plot == (*rgb, 255)).all(-1) for rgb in [(47, 126, 216), (35, 145, 74)])
    assert np.flatnonzero(curve.any(1)).max() > goal.sum(1).argmax()


def test_names_stay_text_and_the_command_repeats_the_run(spdhg, monkeypatch):
    name = "-<img src=x onerror=alert(1)>'&amp;.npz"
    os.mkdir("Jane Roe")
    np.savez(f"Jane Roe/{name}", Jane_Roe=np.load("k.npy"))
    os.rename("maps.npy", "Jane Roe/maps.npy")
    files = [f"Jane Roe/{name}", "Jane Roe/out.npy", "--maps", "Jane Roe/maps.npy"]
    assert spdhg(["recon", *files, "--reg=l2", "--seed=3", "--report=page.html"])[0] == 0
    page = Page()
    assert name in page.text and not re.search("Jane.Roe|https?:|url\\(|@import", page.source)
    assert not {"script", "link", "a", "iframe"} & {name for name, _ in page.tags}
    assert all(a["src"].startswith("data:image/png;") for name, a in page.tags if name == "img")

    monkeypatch.chdir("Jane Roe")
    os.rename("out.npy", "first.npy")
    assert spdhg(shlex.split(re.search(r"spdhg (recon .*) \s*spdhg_jax", page.text)[1]))[0] == 0
    np.testing.assert_array_equal(np.load("out.npy"), np.load("first.npy"))


def test_a_stack_shows_its_middle_or_else_a_slice_that_has_ended(spdhg, monkeypatch):
    kspace, maps = small_scan()
    stack = np.stack([np.roll(kspace, i, 1) for i in range(5)])
    np.save("k.npy", stack)
    line, update = f"{RECON} --axes slice,coil,y,x --checkpoint state", Follower.update

    def stop_after_one(self, news):
        update(self, news)
        if news.result and news.result.image is not None:
            self.monitor.stop.set()

    with monkeypatch.context() as patch:
        patch.setattr(Follower, "update", stop_after_one)
        spdhg(line)
    assert "Interrupted, so the output is the image so far" in Page().text
    # The last of these runs finds every slice finished, and has no iterate.
    for _ in range(2):
        spdhg(line)
        page, images = Page(), np.load("out.npy")
        assert "Image of slice 2" in page.text and "resumed at" in page.text
        assert page.shows("slice", *images) and page.shows("Reconstruction", images[2])
        assert page.shows("Residual", coil_combined(misfit(stack[2], maps, images[2])))


def test_a_volume_shows_three_planes_in_the_inputs_order(spdhg):
    rng = np.random.default_rng(0)
    maps, truth = rng.random((2, 6, 8, 10)) + 1j, rng.random((6, 8, 10))
    mask = np.broadcast_to(rng.random((6, 8, 1)) < 0.7, truth.shape)  # the solver puts x first
    np.save("k.npy", kspace := (mask * centred_fft(maps * truth, 3)).astype("c8"))
    np.save("maps.npy", maps.astype("c8"))
    assert spdhg(f"{RECON} --axes coil,z,y,x --epochs 1")[0] == 0
    page, image = Page(), np.load("out.npy")
    residual = coil_combined(misfit(kspace, maps, image))
    for caption, volume in ("Reconstruction", image), ("Residual", residual):
        assert page.shows(caption, volume[3], volume[:, 4], volume[:, :, 5])
    assert "Not converged" in page.text and "no estimate of the distance to plot" in page.text


def test_two_sets_of_maps_explain_what_one_cannot(spdhg):
    _, maps = small_scan()
    np.save("k.npy", np.random.default_rng(0).normal(size=maps.shape) + 1j * np.ones((), "f4"))
    np.save("maps.npy", np.stack([maps, maps[::-1].conj() * [[[1]], [[-1]]]]).astype("c8"))
    assert spdhg(f"{RECON} --axes coil,y,x --lam 0.001 --epochs 60")[0] == 0
    page = Page()
    assert "Set 2" in page.text and len(page.pictures("coil")) == 4 and page.residual < 0.02


def test_a_trajectory_is_drawn_with_its_first_axis_down():
    points = np.array([[[-16, -8], [-15, -8]], [[8, 0], [8, 0]]], float)
    picture = np.asarray(pictures.scattered(points, (32, 16)))
    (place,) = np.argwhere(picture[..., 2])
    np.testing.assert_allclose(place / len(picture), [0.75, 0.5], atol=0.01)
    assert picture[0, 0, 0] == 255


def test_a_series_shows_a_frame_that_has_data(spdhg):
    kspace = np.load("k.npy")
    np.save("series.npy", np.stack([kspace, kspace, 0 * kspace, kspace]))
    flags = "--axes frame,coil,y,x --maps maps.npy --reg time-tv --lam 0.1 --epochs 2"
    assert spdhg(f"recon series.npy out.npy {flags} --report page.html")[0] == 0
    page = Path("page.html").read_text()
    assert "Image of frame 1" in page and "acceleration of inf" not in page
