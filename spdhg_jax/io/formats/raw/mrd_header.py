"""The XML header of ISMRMRD (MRD). Nothing is taken from it that names the patient."""

import math
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from spdhg_jax.errors import InputError
from spdhg_jax.io.scanner.encoding import Encoding, Space
from spdhg_jax.io.scanner.readouts import unsupported

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

ENDS_IN_EPI = re.compile(r"(EPI|Epi|(?<![A-Za-z])epi)$")  # as a word, or as in ConventionalEPI
EXPORT_AGAIN = "correct the header, or export the scan again"


@dataclass(frozen=True)
class Header:
    root: "Element"

    @classmethod
    def parse(cls, stored: bytes | np.ndarray) -> "Header":
        from xml.etree import ElementTree

        if isinstance(stored, np.ndarray):
            stored = stored.tobytes() if stored.dtype.kind in "iu" else stored.item()
        text = stored.decode(errors="replace") if isinstance(stored, bytes) else str(stored)
        try:
            # The format's own parser passes over whatever surrounds the elements.
            root = ElementTree.fromstring(text[text.find("<") : text.rfind(">") + 1])
        except ElementTree.ParseError as error:
            line = error.position[0]
            raise InputError(
                f"the XML header is malformed at line {line}; {EXPORT_AGAIN}"
            ) from None
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]  # not every writer gives the namespace
        return cls(root)

    def text(self, path: str) -> str:
        return self.root.findtext(path, "").strip().lower()

    def number(self, path: str) -> float:
        """It is 0 if it is absent."""
        try:
            value = float(self.text(path) or 0)
        except ValueError:
            name = path.rpartition("]/")[2]
            raise InputError(f"the XML header's {name} is not a number; {EXPORT_AGAIN}") from None
        return value if math.isfinite(value) else 0

    def parameter(self, name: str) -> str:
        """The value of a user parameter."""
        for element in self.root.findall("userParameters/*"):
            if element.findtext("name", "").strip().lower() == name.lower():
                return element.findtext("value", "").strip().lower()
        return ""

    def is_from(self, *vendors: str) -> bool:
        return self.text("acquisitionSystemInformation/systemVendor").startswith(vendors)

    def encoding(self, number: int = 0) -> Encoding:
        at = _encoding_path(number)
        if self.root.find(f"{at}/encodedSpace") is None:
            raise InputError(f"the XML header does not describe encoding {number}; {EXPORT_AGAIN}")
        encoded = reconstructed = self._space(f"{at}/encodedSpace")
        if self.root.find(f"{at}/reconSpace") is not None:
            reconstructed = self._space(f"{at}/reconSpace")
        if self.is_from("ge"):  # its converter puts the gap between slices here
            sides = encoded.field_of_view[0], *reconstructed.field_of_view[1:]
            reconstructed = replace(reconstructed, field_of_view=sides)
        return Encoding(encoded, reconstructed, self.text(f"{at}/trajectory") in ("cartesian", ""))

    def centre(self, number: int) -> list[int]:
        """The partition and the line through the centre of k-space."""
        limits = f"{_encoding_path(number)}/encodingLimits/kspace_encoding_step_"
        return [int(self.number(f"{limits}{step}/center")) for step in (2, 1)]

    def slices(self, number: int) -> int:
        return int(self.number(f"{_encoding_path(number)}/encodingLimits/slice/maximum")) + 1

    def calibration_mode(self, number: int) -> str:
        return self.text(f"{_encoding_path(number)}/parallelImaging/calibrationMode")

    def refuse_unsupported(self, number: int) -> None:
        at = _encoding_path(number)
        description = self.root.findtext(f"{at}/trajectoryDescription/identifier", "").strip()
        if self.text(f"{at}/trajectory") == "epi" or ENDS_IN_EPI.search(description):
            raise unsupported("an echo-planar (EPI)")
        has_factor = self.parameter("MultiBandFactor") not in ("", "0", "1")
        if has_factor or self.number(f"{at}/parallelImaging/multiband/multiband_factor") > 1:
            raise unsupported("a simultaneous multi-slice (multiband)")

    def _space(self, at: str) -> Space:
        return Space(
            tuple(int(self.number(f"{at}/matrixSize/{axis}")) or 1 for axis in "zyx"),
            tuple(self.number(f"{at}/fieldOfView_mm/{axis}") for axis in "zyx"),
        )


def _encoding_path(number: int) -> str:
    return f"encoding[{number + 1}]"
