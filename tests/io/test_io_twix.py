from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spdhg_jax.io import describe, read_scan
from spdhg_jax.io.formats.twix import Protocol
from spdhg_jax.io.write import arrange_image
from tests.io.signals import centroid, frequencies, spot
from tests.io.signals import twix_lines as lines


@pytest.mark.parametrize("vd", [False, True])
def test_slices_and_bipolar_echoes(save_twix, noise, dft, vd):
    images = noise(2, 3, 2, 6, 16)
    readouts = [{"data": noise(2, 16), "flags": ["RTFEEDBACK"]}]
    for echo, place in np.ndindex(2, 3):
        kspace = dft.forward(images[echo, place])[..., :: -1 if echo else 1]
        fields = {"Eco": echo, "Sli": [0, 2, 1][place], "Tra": 7 * place}
        readouts += lines(kspace, flags=["REFLECT"] * echo, **fields)
    scan = read_scan(save_twix(8, 6, readouts, vd=vd))
    assert scan.axes == ("frame", "slice", "coil", "y", "x")
    assert_allclose(dft.inverse(scan.kspace), images[..., 4:12], atol=1e-5)
    assert_allclose(scan.geometry.affine @ (4, 3, 2, 1), (0, 0, 14, 1))
    assert "1 readout left out" in describe(scan)
    assert "Doe" not in repr(scan)


def test_readouts_of_another_length_at_the_end_are_left_out(save_twix, noise):
    kspace = noise(2, 6, 16)
    plain = read_scan(save_twix(8, 6, lines(kspace)))
    scan = read_scan(save_twix(8, 6, lines(kspace) + [{"data": noise(2, 64)}] * 3))
    assert_array_equal(scan.kspace, plain.kspace)
    assert "3 readouts left out" in describe(scan)


@pytest.mark.parametrize(("version", "microseconds"), [("syngo MR E11", 30), ("syngo MR XA50", 5)])
def test_the_dwell_time_of_noise_and_the_timing(version, microseconds):
    protocol = Protocol(
        {
            "Dicom": f'<ParamString."SoftwareVersions"> {{ "{version}" }}',
            "MeasYaps": 'sKSpace.x = 1\ntProtocolName = "t1 gre"\nalTR[0] = 9000\nalTE[0] = 4500',
        }
    )
    assert protocol.noise_dwell(np.array([256]), is_vb=False) == [microseconds]
    assert astuple(protocol.acquisition()) == ("t1 gre", 9, (4.5,))


def test_volume_with_slice_oversampling(save_twix, noise, dft):
    images = noise(2, 6, 4, 8)
    kspace = dft.forward(images, 3)
    readouts = [r for z in range(6) for r in lines(kspace[:, z], Par=z, CenterPar=3)]
    volume = {"ucDimension": 4, "lPartitions": 6, "lImagesPerSlab": 4}
    volume["dSliceOversamplingForDialog"] = 0.5
    scan = read_scan(
        save_twix(4, 4, readouts, settings={f"sKSpace.{k}": v for k, v in volume.items()})
    )
    image = arrange_image(dft.inverse(scan.kspace[0], 3), scan)
    assert_allclose(image, images[0, 1:5, :, 2:6], atol=1e-5)
    assert scan.geometry.voxel_size == (1.25, 2, 2)


def test_adjustment_noise_and_separate_reference(save_twix, noise, dft, refused):
    hiss, reference = noise(2, 30), noise(2, 4, 16)
    adjustment = [{"data": hiss, "flags": ["NOISEADJSCAN"]}]
    readouts = lines(reference, flags=["PATREFSCAN"]) + lines(noise(2, 12, 16), range(0, 12, 2))
    path = save_twix(8, 12, adjustment, readouts, settings={"sPat.ucRefScanMode": "0x4"})
    scan = read_scan(path)
    assert_array_equal(scan.noise, hiss)
    assert_array_equal(scan.mask[:, 0], np.arange(12) % 2 == 0)
    assert_allclose(
        dft.inverse(scan.calibration[:, 4:8]), dft.inverse(reference)[..., 4:12], atol=1e-5
    )
    refused("no imaging", read_scan, f"{path}:1")
    refused("choose from 1, 2", read_scan, f"{path}:3")


def test_radial_with_a_trajectory_file(save_twix, noise, tmp_path):
    kspace = noise(2, 5, 16)
    points = np.exp(1j * np.arange(5)[:, None]) * np.linspace(-0.5, 0.5, 16)
    np.save(tmp_path / "k.npy", points)
    path = save_twix(8, 8, lines(kspace), settings={"sKSpace.ucTrajectory": 2})
    scan = read_scan(path, trajectory=tmp_path / "k.npy")
    assert_array_equal(scan.kspace, kspace)
    assert_allclose(scan.trajectory @ (1j, 1), 8 * points)  # kx runs along the readout, x


def test_phase_oversampling_is_the_one_measured(save_twix, dft):
    k = frequencies(100, 264), frequencies(64, 132 * 1.28)[:, None]
    settings = {f"sSliceArray.asSlice[0].d{side}FOV": 132 for side in ("Phase", "Readout")}
    settings["sKSpace.dPhaseOversamplingForDialog"] = 0.25
    readouts = lines(spot(k, (0, 50), width=4))
    scan = read_scan(
        save_twix(50, 64, readouts, settings=settings, derived={"phaseOversampling": 0.28})
    )
    image = arrange_image(dft.inverse(scan.kspace[0]), scan)
    assert_allclose((centroid(image) - 25) * scan.geometry.voxel_size[1:], (50, 0), atol=0.3)


def test_negated_readouts_and_no_oversampling(save_twix, noise):
    kspace = noise(2, 12, 16)
    readouts = lines(kspace, range(0, 12, 2)) + lines(-kspace, range(1, 12, 2), flags=["SIGNREV"])
    path = save_twix(16, 12, readouts, settings={"x": "1.2.3"}, derived={"flReadoutOSFactor": 1})
    assert_array_equal(read_scan(path.rename(path.with_suffix(".twix"))).kspace, kspace)


def test_sync_data_and_a_missing_closing_block(save_twix, noise):
    """XA files have physiological data between the readouts."""
    readouts = lines(noise(2, 4, 8))
    expected = read_scan(save_twix(4, 4, readouts)).kspace
    sync = {"data": noise(1, 5), "flags": ["SYNCDATA"], "FlagsAndDMALength": 2**25 + 192 + 32 + 40}
    sync["UsedChannels"] = sync["SamplesInScan"] = 0
    path = save_twix(4, 4, [sync, *readouts[:2], sync, *readouts[2:]])
    assert_array_equal(read_scan(path).kspace, expected)
    path.write_bytes(path.read_bytes()[:-352] + bytes(352))
    assert_array_equal(read_scan(path).kspace, expected)


def test_a_multiband_reference_is_refused(save_twix, noise, refused):
    readouts = lines(noise(2, 4, 8)) + lines(noise(2, 4, 8), flags=["SLICE_ACCEL_REFSCAN"])
    refused("multiband", read_scan, save_twix(4, 4, readouts))


def test_a_real_pulseq_scan_is_its_lines(scans):
    import twixtools

    path = scans / "pulseq/pulseq_v140_ice_fire.dat"
    theirs = twixtools.read_twix(str(path), verbose=False)[-1]["mdb"]
    scan = read_scan(path)
    assert_array_equal(scan.kspace, np.stack([block.data for block in theirs], 1))
    assert (scan.geometry.matrix, scan.geometry.voxel_size) == ((64, 64), (3, 2, 2))


@pytest.mark.parametrize(
    ("words", "settings"),
    [
        ("EPI", {"tSequenceFileName": r'"%SiemensSeq%\ep2d_bold"'}),
        ("multiband", {"sSliceAcceleration.lMultiBandFactor": 3}),
        ("spectroscopy", {"sSpecPara.lVectorSize": 1024}),
        ("--traj", {"sKSpace.ucTrajectory": "0x2"}),
        ("limit", {"sKSpace.lBaseResolution": 10**9}),
    ],
)
def test_refusals(save_twix, noise, refused, words, settings):
    refused(words, read_scan, save_twix(4, 4, lines(noise(2, 4, 8)), settings=settings))


def test_real_scan_agrees_with_twixtools(scans, dft):
    import twixtools

    path = scans / "phantom_twix/gre.dat"
    theirs = twixtools.read_twix(str(path), verbose=False)[-1]
    expected = dft.inverse(np.stack([block.data for block in theirs["mdb"]], 1))[..., 80:240]
    scan = read_scan(path)
    assert_allclose(dft.inverse(scan.kspace), expected, atol=1e-5 * abs(expected).max())
    geometry = theirs["geometry"][0]
    to_lps = np.diag([-1, -1, 1]) @ scan.geometry.affine[:3]
    steps = geometry.prs_to_pcs() @ geometry.rps_to_prs() * geometry.voxelsize
    assert_allclose(to_lps[:, :3], steps, atol=1e-5)
    assert_allclose(to_lps @ (80, 80, 0, 1), geometry.offset, atol=1e-3)
