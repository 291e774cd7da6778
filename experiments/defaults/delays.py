"""python -m experiments.defaults.delays DIR: radial scans of real objects, with gradient delays."""

import argparse
import itertools
from pathlib import Path

import numpy as np

import spdhg_jax as sj
from experiments.defaults.calibration import error
from experiments.defaults.cases import SIDE, fully_sampled
from experiments.scans import along_spokes, coil_images

OBJECTS = ("brain_2x2", "heart")
ANGLES = {
    "89 golden": np.arange(89) * np.pi * (5**0.5 - 1) / 2,
    "64 over a half turn": np.arange(64) * np.pi / 64,
}
DELAYS = ((0.5, 0.5, 0), (1.5, 1.5, 0), (-1, -0.6, 0.2), (1.5, -0.8, 0.3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of real scans")
    objects = dict(fully_sampled(parser.parse_args().folder))
    print("| Object | Spokes | X,Y,XY | Error | Over no delay | Left in: error | And misfit |")
    print("|---" * 7 + "|")
    for name, (spokes, angles) in itertools.product(OBJECTS, ANGLES.items()):
        images = coil_images(objects[name])
        truth, least = np.linalg.norm(images, axis=0), None
        for x, y, xy in ((0, 0, 0), *DELAYS):
            kspace, points = along_spokes(images, angles, delays=np.array([[x, xy], [xy, y]]))
            scan = sj.io.as_scan(kspace, trajectory=points, shape=(SIDE, SIDE))
            found = error(sj.reconstruct(scan).image, truth)
            plain = sj.reconstruct(scan, delays="none", fov_factor=1, refine_maps=False)
            least = least or found
            print(
                f"| {name} | {spokes} | {x},{y},{xy} | {found:.4f} | {found / least:.2f} "
                f"| {error(plain.image, truth):.3f} | {plain.misfit:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
