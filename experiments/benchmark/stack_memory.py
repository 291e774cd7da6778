"""How the command's peak memory grows with the slices of a scanner's file.

python -m experiments.benchmark.stack_memory [--slices 8]

It needs the ismrmrd package, which the tests install.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

COILS, SIDE, GROWTH = 16, 256, 10
# A small parent keeps this process's own memory out of the count.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def one_slice() -> np.ndarray:
    """A disc as smooth coils see it."""
    y, x = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    angles = np.linspace(0, 2 * np.pi, COILS, endpoint=False)[:, None, None]
    images = np.exp((1 + 1j) * (x * np.cos(angles) + y * np.sin(angles))) * (np.hypot(x, y) < 0.7)
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (1, 2))), (1, 2)).astype("c8")


def save_scan(path: Path, slices: int) -> None:
    import h5py
    import ismrmrd

    sides = f"<x>{SIDE}</x><y>{SIDE}</y><z>1</z>"
    space = f"<matrixSize>{sides}</matrixSize><fieldOfView_mm>{sides}</fieldOfView_mm>"
    header = (
        f"<ismrmrdHeader><encoding><encodedSpace>{space}</encodedSpace>"
        f"<reconSpace>{space}</reconSpace></encoding></ismrmrdHeader>"
    )
    kspace = one_slice()
    if path.stem == "fastmri":
        with h5py.File(path, "w") as file:
            file["kspace"], file["ismrmrd_header"] = [kspace] * slices, header
        return
    with ismrmrd.Dataset(path) as dataset:
        dataset.write_xml_header(header)
        for line, number in np.ndindex(SIDE, slices):  # interleaved, as a scanner acquires them
            readout = ismrmrd.Acquisition.from_array(kspace[:, line], center_sample=SIDE // 2)
            readout.idx.kspace_encode_step_1, readout.idx.slice = line, number
            dataset.append_acquisition(readout)


def peak_megabytes(*arguments: object) -> float:
    command = [sys.executable, "-c", MEASURE, sys.executable, "-m", "spdhg_jax"]
    printed = subprocess.run([*command, *map(str, arguments)], check=True, capture_output=True)
    return int(printed.stdout.split()[-1]) / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slices", type=int, default=8, help="of the smaller scan")
    few = parser.parse_args().slices
    print(
        f"{COILS} coils of {SIDE}×{SIDE}; peak MB less the output, {few} and {GROWTH * few} slices"
    )
    for name in ("ismrmrd", "fastmri"):
        peaks: dict[str, list[float]] = {"info": [], "recon": []}
        for slices in (few, GROWTH * few):
            with tempfile.TemporaryDirectory() as folder:
                save_scan(scan := Path(folder, f"{name}.h5"), slices)
                recon = ("recon", scan, image := Path(folder, "image.npy"), "--epochs=2")
                if slices == few:
                    peak_megabytes(*recon)  # so that neither run compiles
                peaks["info"].append(peak_megabytes("info", scan))
                peaks["recon"].append(peak_megabytes(*recon) - image.stat().st_size / 2**20)
        for command, (small, large) in peaks.items():
            print(f"{name:8}{command:6}{small:6.0f}{large:6.0f}   ratio {large / small:.2f}")


if __name__ == "__main__":
    main()
