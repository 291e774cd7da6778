"""Slices that an accelerator solves side by side. Its batches run here on any device."""

import threading

import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax._core import threads
from spdhg_jax.mri.nonuniform.stacked import StackedFourier
from spdhg_jax.recon import plan, stack
from spdhg_jax.recon.schedule import Schedule
from tests.support import (
    centred_fft,
    direct_dft,
    distance,
    golden_spokes,
    normal,
    with_a_gpus_batches,
)

pytestmark = pytest.mark.accelerator

SIDE = 16
MAPS, IMAGE = sj.mri.birdcage_maps(4, (SIDE, SIDE)), sj.mri.brain((SIDE, SIDE))


def off_the_grid(kspace, points, maps, axes):
    options = {"shape": maps.shape[1:], "axes": axes, "trajectory_units": "cycles"}
    return sj.io.as_scan(kspace.astype("c8"), trajectory=points, maps=maps, **options)


def test_a_slice_with_a_spike_is_solved_apart_from_the_rest(monkeypatch):
    points = golden_spokes(20, SIDE)
    one = direct_dft(MAPS * IMAGE, points, SIDE)
    kspace = one * 0.8 ** np.arange(3).reshape(3, 1, 1, 1, 1) + 0.002 * normal(
        0, (3, 3, *one.shape)
    )
    kspace[1, 1, :, 7, 3] += 20 * np.exp(1j * np.arange(4))
    scan = off_the_grid(kspace, points, MAPS, "frame,slice,coil,shot,sample")
    groups, together = [], stack._solve_together

    def spy(plan, group, *rest):
        groups.append(group)
        together(plan, group, *rest)

    monkeypatch.setattr(stack, "_solve_together", spy)
    with with_a_gpus_batches():
        batched = sj.reconstruct(scan, reg="time-tv", max_epochs=6).image
    assert groups == [[(0,), (2,)], [(1,)]]
    monkeypatch.setattr(stack, "schedule_for", lambda _, devices, *__: Schedule(devices[:1], 1))
    assert distance(batched, sj.reconstruct(scan, reg="time-tv", max_epochs=6).image) < 1e-3


def test_a_batch_knows_a_stack_of_stars(monkeypatch):
    points = np.concatenate([np.insert(golden_spokes(8, SIDE), 0, z, -1) for z in range(-2, 2)])
    maps = sj.mri.birdcage_maps(4, (4, SIDE, SIDE))
    kspace = normal(0, (2, 4, *points.shape[:-1]))
    transforms = []

    def stop(data, maps, g, fourier, *_):
        transforms.append(type(fourier))
        raise InterruptedError

    monkeypatch.setattr(plan, "coil_problem", stop)
    with with_a_gpus_batches(), pytest.raises(InterruptedError):
        sj.reconstruct(
            off_the_grid(kspace, points, maps, "slice,coil,shot,sample"), lam=0.01, plain=True
        )
    assert transforms == [StackedFourier]


def test_a_batch_is_prepared_on_several_threads_and_compiles_few_programs(
    compilations, monkeypatch
):
    gains = 1 + np.arange(8).reshape(-1, 1, 1, 1)
    maps = sj.mri.birdcage_maps(24, (14, 18))
    kspace = (
        gains * centred_fft(maps * sj.mri.brain((14, 18)), 2) * sj.mri.line_mask((14, 18), 2, 0)
    )
    scan = sj.io.as_scan(kspace.astype("c8"), maps=maps, axes="slice,coil,y,x")
    samplings, start, meeting = set(), stack._start, threading.Barrier(2, timeout=60)

    def spy(plan, index, *rest, **options):
        if index in plan.slices[1:3]:
            meeting.wait()
        run = start(plan, index, *rest, **options)
        samplings.add(type(run.solver.sampling).__name__)
        return run

    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    monkeypatch.setattr(stack, "_start", spy)
    with with_a_gpus_batches():
        images = sj.reconstruct(scan, reg="l2", lam=1e-4, plain=True).image
    assert samplings == {"Spaced"}  # which skips the faint ones of many coils
    assert distance(images, gains[:, 0] * sj.mri.brain((14, 18))) < 0.01
    assert len(compilations) <= 16, [each["fun_name"] for each in compilations]
