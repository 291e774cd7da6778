"""The protocol in a Siemens twix header. No text from it is passed on."""

import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from spdhg_jax.errors import InputError
from spdhg_jax.io.guards import COPY_AGAIN
from spdhg_jax.io.scanner.encoding import Encoding, Space
from spdhg_jax.io.scanner.readouts import unsupported

USUAL_OVERSAMPLING = 2
CARTESIAN, VOLUME = 1, 4  # of sKSpace.ucTrajectory and sKSpace.ucDimension
SEPARATE_CALIBRATION = {2: False, 4: True, 8: True}  # by sPat.ucRefScanMode
SETTING = re.compile(r"^[ \t]*(\S+)[ \t]*=[ \t]*(\S+)", re.M)
ANNOTATION = re.compile(r'<\w+>\s*("[^"]*"|\{[^}]*\}|[^\s{}]+)')  # such as <Precision> 6
EPI_SEQUENCE = re.compile(r"(?<![a-z])(ep[23]d|ep_seg|epi|resolve)(?![a-z])", re.I)
# Microseconds between samples of noise, which no header states. These are siemens_to_ismrmrd's.
ADJUSTMENT_DWELL = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}
VB_NOISE_READOUT, VD_NOISE_READOUT = 1e6 / 130, 7680


class Protocol:
    """The user's settings, in ASCCONV lines, and what the scanner derived, in XProtocol."""

    def __init__(self, sections: Mapping[str, str]) -> None:
        self._derived = [sections.get(name, "") for name in ("Meas", "Dicom", "Config")]
        holders = (sections.get(name, "") for name in ("MeasYaps", "Phoenix", "Protocol"))
        self._text = next((text for text in holders if "sKSpace." in text), "")
        if not self._text:
            raise InputError(f"there is no Siemens protocol in the header; {COPY_AGAIN}")
        self._settings = dict(SETTING.findall(self._text))

    def setting(self, key: str) -> float:
        """The protocol leaves out those that are zero."""
        return _number(self._settings.get(key, ""))

    def name(self, key: str) -> str:
        """A text setting, without its quotes or folders."""
        found = re.search(rf"^\s*{key}\s*=(.*)", self._text, re.M)
        return re.split(r"[\\/%]", found[1])[-1].strip('" \t\r') if found else ""

    def noise_dwell(self, samples: np.ndarray, is_vb: bool) -> np.ndarray:
        """In microseconds, for readouts of noise with so many samples."""
        samples = np.maximum(samples, 1)
        usual = VB_NOISE_READOUT / samples if is_vb else 10 * VD_NOISE_READOUT // samples / 10
        return np.broadcast_to(ADJUSTMENT_DWELL.get(self.name("tProtocolName"), usual), usual.shape)

    def derived(self, name: str) -> float:
        """It is zero if it is absent or empty."""
        pattern = rf'<Param(?:Double|Long)\."{name}">\s*\{{((?:[^{{}}]|\{{[^{{}}]*\}})*)\}}'
        bodies = (body for text in self._derived for body in re.findall(pattern, text))
        return next(filter(None, (_number(ANNOTATION.sub("", body)) for body in bodies)), 0)

    @property
    def separate_calibration(self) -> bool | None:
        return SEPARATE_CALIBRATION.get(int(self.setting("sPat.ucRefScanMode")))

    @property
    def table_position(self) -> list[float]:
        """The readouts' positions leave it out."""
        return [self.derived(f"lGlobalTablePos{axis}") for axis in ("Sag", "Cor", "Tra")]

    def refuse_unsupported(self, has_reversed: bool, has_multiband_reference: bool) -> None:
        # Other sequences can carry an EPI factor that they do not use.
        has_factor = self.setting("sFastImaging.lEPIFactor") > 1
        if EPI_SEQUENCE.search(self.name("tSequenceFileName")) or (has_factor and has_reversed):
            raise unsupported("an echo-planar (EPI)")
        if self.setting("sSliceAcceleration.lMultiBandFactor") > 1 or has_multiband_reference:
            raise unsupported("a simultaneous multi-slice (multiband)")
        if self.setting("sSpecPara.lVectorSize") > 1:
            raise unsupported("a spectroscopy")

    def encoding(self) -> Encoding:
        def count(key: str) -> int:
            return int(self.setting(f"sKSpace.{key}"))

        thickness, height, width = view = tuple(
            self.setting(f"sSliceArray.asSlice[0].{key}")
            for key in ("dThickness", "dPhaseFOV", "dReadoutFOV")
        )
        is_volume = count("ucDimension") == VOLUME
        # The scanner rounds the dialog's phase oversampling to whole lines.
        asked = self.setting("sKSpace.dPhaseOversamplingForDialog")
        oversampling = (
            1 + is_volume * self.setting("sKSpace.dSliceOversamplingForDialog"),
            1 + (self.derived("phaseOversampling") or asked),
            self.derived("flReadoutOSFactor") or USUAL_OVERSAMPLING,
        )
        columns, lines = count("lBaseResolution"), count("lPhaseEncodingLines")
        partitions = max(count("lPartitions"), 1) if is_volume else 1
        encoded = Space(
            (partitions, lines, round(oversampling[2] * columns)),
            tuple(np.multiply(view, oversampling).tolist()),
        )
        rows = round(columns * height / width) if height and width else lines
        slabs = (count("lImagesPerSlab") or partitions) if partitions > 1 else 1
        reconstructed = Space((slabs, rows, columns), (thickness, height, width))
        return Encoding(encoded, reconstructed, cartesian=count("ucTrajectory") <= CARTESIAN)


def _number(text: str) -> float:
    with suppress(ValueError):
        value = int(text, 16) if "0x" in text.lower() else float(text)
        return value if np.isfinite(float(value)) else 0
    return 0
