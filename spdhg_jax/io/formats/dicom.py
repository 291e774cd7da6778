"""DICOM output, as one file. It carries the magnitude, its geometry and nothing of the patient.

One slice is an MR Image, and several are an Enhanced MR Image. Both need a place in the patient,
so an image that has none is a Secondary Capture, which viewers show without orientation marks.
"""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spdhg_jax import __version__
from spdhg_jax._core.scan import Scan
from spdhg_jax.errors import InputError
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.formats.contract import Format, Output
from spdhg_jax.io.scanner.encoding import LPS_TO_RAS

if TYPE_CHECKING:
    from pydicom import Dataset

WHITE = 2**15 - 1  # some readers take every 16-bit pixel as signed
WINDOW_QUANTILE = 0.999  # so that a few bright pixels do not darken the rest
LONGEST_TEXT = 64  # bytes
MOST_BYTES = 2**32 - 2  # of one element
DERIVED = ["DERIVED", "PRIMARY", "OTHER", "NONE"]
# The standard wants these present, and lets them be empty.
UNKNOWN = [
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "ReferringPhysicianName",
    "StudyID",
    "AccessionNumber",
    "StudyDate",
    "StudyTime",
]
UNKNOWN_OF_A_SLICE = [
    "Laterality",
    "ScanOptions",
    "MRAcquisitionType",
    "RepetitionTime",
    "EchoTime",
    "EchoTrainLength",
    "PatientPosition",
]


def write(path: Path, output: Output) -> None:
    from pydicom import uid

    scan = output.scan
    magnitude = np.abs(output.arranged(("frame", "slice", "z", "y", "x")))
    frames, *_, rows, columns = magnitude.shape
    if 2 * magnitude.size > MOST_BYTES:
        raise InputError("the image is beyond the 4 GiB that DICOM holds; write .nii.gz or .npy")
    slope = float(magnitude.max()) / WHITE or 1.0
    pixels = np.rint(magnitude / slope).astype("<u2").reshape(-1, rows, columns)
    # Viewers keep rescaled values as whole numbers, so the true scale is a real-world mapping.
    rescale = {"RescaleSlope": 1, "RescaleIntercept": 0, "RescaleType": "US"}
    window, mapping = _window(pixels), {"RealWorldValueMappingSequence": _mapping(slope)}

    if scan.geometry is None or scan.geometry.slice_affines is None:
        kind = uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
        own = _secondary_capture(output, len(pixels)) | rescale | window | mapping | _timing(scan)
    elif len(pixels) == 1:
        kind = uid.MRImageStorage
        own = _single_slice(output) | rescale | window | mapping | _timing(scan)
    else:
        shared = mapping | {
            "PixelValueTransformationSequence": _sequence(**rescale),
            "FrameVOILUTSequence": _sequence(**window),
        }
        kind, own = uid.EnhancedMRImageStorage, _enhanced(output, frames, shared)
    own["SeriesDescription"] = _description(scan)
    dataset = _dataset()
    dataset.set_pixel_data(pixels[0] if len(pixels) == 1 else pixels, "MONOCHROME2", 16)
    dataset.update(_dataset(**_identity(kind) | own))  # afterwards, or one frame loses its count
    with atomic_write(path) as file:
        dataset.save_as(file, enforce_file_format=True)


def _window(pixels: np.ndarray) -> dict[str, Any]:
    width = int(np.quantile(pixels, WINDOW_QUANTILE)) or WHITE
    return {"WindowCenter": _decimal((width + 1) / 2), "WindowWidth": width + 1}


def _mapping(slope: float) -> list["Dataset"]:
    units = _sequence(CodeValue="1", CodingSchemeDesignator="UCUM", CodeMeaning="no units")
    (mapping,) = _sequence(
        RealWorldValueSlope=slope,
        RealWorldValueIntercept=0.0,
        LUTExplanation="Magnitude in the units of the raw data",
        LUTLabel="MAGNITUDE",
        MeasurementUnitsCodeSequence=units,
    )
    mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
    mapping.add_new("RealWorldValueLastValueMapped", "US", WHITE)
    return [mapping]


def _description(scan: Scan) -> str:
    """A backslash would split it into two values."""
    text = "".join(c for c in scan.acquisition.description if c.isprintable() and c != "\\")
    return text.encode()[:LONGEST_TEXT].decode(errors="ignore") or "SPDHG reconstruction"


def _timing(scan: Scan) -> dict[str, str]:
    """The times that hold for all the frames."""
    echo_times = set(_echo_times(scan))
    times = {
        "RepetitionTime": scan.acquisition.repetition_time,
        "EchoTime": echo_times.pop() if len(echo_times) == 1 else 0,
    }
    return {name: _decimal(time) for name, time in times.items() if time > 0}


def _echo_times(scan: Scan) -> list[float]:
    """That of each frame, or none if the header's do not match the frames."""
    times, counters = scan.acquisition.echo_times, dict(scan.frame_counters)
    if scan.basis is not None or len(times) != counters.get("contrast", 1) or min(times) <= 0:
        return []
    frames = (dict(zip(counters, index, strict=True)) for index in np.ndindex(*counters.values()))
    return [times[frame.get("contrast", 0)] for frame in frames]


def _identity(kind: str) -> dict[str, Any]:
    now = datetime.now()
    return dict.fromkeys(UNKNOWN, "") | {
        "SOPClassUID": kind,
        "StudyInstanceUID": _new_uid(),
        "SeriesInstanceUID": _new_uid(),
        "ContentDate": f"{now:%Y%m%d}",
        "ContentTime": f"{now:%H%M%S}",
        "Modality": "MR",
        "ImageType": ["DERIVED", "SECONDARY", "OTHER"],
        "SeriesNumber": 1,
        "InstanceNumber": 1,
        "SpecificCharacterSet": "ISO_IR 192",
        "Manufacturer": "spdhg_jax",
        "SoftwareVersions": __version__,
        "BurnedInAnnotation": "NO",
        "LossyImageCompression": "00",
        "PresentationLUTShape": "IDENTITY",
    }


def _secondary_capture(output: Output, count: int) -> dict[str, Any]:
    own = {
        "ConversionType": "WSD",
        "Laterality": "",
        "PatientOrientation": "",
        "NumberOfFrames": count,
    }
    if count > 1:
        own |= {
            "FrameIncrementPointer": "PageNumberVector",
            "PageNumberVector": [*range(1, count + 1)],
        }
    if output.scan.geometry and output.scan.geometry.voxel_size:
        own |= _measures(output)
    return own


def _single_slice(output: Output) -> dict[str, Any]:
    orientation, position = _planes(output)[0]
    return (
        dict.fromkeys(UNKNOWN_OF_A_SLICE, "")
        | _measures(output)
        | {
            "FrameOfReferenceUID": _new_uid(),
            "PositionReferenceIndicator": "",
            "ImageOrientationPatient": orientation,
            "ImagePositionPatient": position,
            "ScanningSequence": "RM",  # research mode
            "SequenceVariant": "NONE",
        }
    )


def _enhanced(output: Output, frames: int, shared: dict[str, Any]) -> dict[str, Any]:
    """The slices vary fastest, and the frames are temporal positions."""
    planes, organisation = _planes(output), {"DimensionOrganizationUID": _new_uid()}
    description = {
        "PixelPresentation": "MONOCHROME",
        "VolumetricProperties": "VOLUME",
        "VolumeBasedCalculationTechnique": "NONE",
        "ComplexImageComponent": "MAGNITUDE",
        "AcquisitionContrast": "UNKNOWN",
    }
    body = _sequence(CodeValue="38266002", CodingSchemeDesignator="SCT", CodeMeaning="Entire body")
    each = [
        _dataset(
            PlaneOrientationSequence=_sequence(ImageOrientationPatient=orientation),
            PlanePositionSequence=_sequence(ImagePositionPatient=position),
            FrameContentSequence=_sequence(
                StackID="1",
                InStackPositionNumber=place,
                TemporalPositionIndex=frame,
                DimensionIndexValues=[frame, place],
            ),
        )
        for frame in range(1, frames + 1)
        for place, (orientation, position) in enumerate(planes, 1)
    ]
    if echo_times := _echo_times(output.scan):
        for place, groups in enumerate(each):
            groups.MREchoSequence = _sequence(EffectiveEchoTime=echo_times[place // len(planes)])
    # The functional group for TR would need a flip angle and the lengths of the echo train.
    timing = {name: time for name, time in _timing(output.scan).items() if name != "EchoTime"}
    return (
        description
        | timing
        | {
            "ImageType": DERIVED,
            "FrameOfReferenceUID": _new_uid(),
            "PositionReferenceIndicator": "",
            "PatientPosition": "",
            "ManufacturerModelName": "spdhg",
            "DeviceSerialNumber": "0",
            "ContentQualification": "RESEARCH",
            "ApplicableSafetyStandardAgency": "IEC",
            "AcquisitionContextSequence": [],
            "DimensionOrganizationSequence": _sequence(**organisation),
            "DimensionIndexSequence": [
                _dataset(
                    DimensionIndexPointer=index,
                    FunctionalGroupPointer="FrameContentSequence",
                    **organisation,
                )
                for index in ("TemporalPositionIndex", "InStackPositionNumber")
            ],
            "SharedFunctionalGroupsSequence": _sequence(
                PixelMeasuresSequence=_sequence(**_measures(output)),
                **shared,
                MRImageFrameTypeSequence=_sequence(FrameType=DERIVED, **description),
                FrameAnatomySequence=_sequence(FrameLaterality="U", AnatomicRegionSequence=body),
            ),
            "PerFrameFunctionalGroupsSequence": each,
        }
    )


def _measures(output: Output) -> dict[str, Any]:
    geometry = output.scan.geometry
    assert geometry and geometry.voxel_size
    thickness, *spacing = map(_decimal, geometry.voxel_size)
    measures = {"PixelSpacing": spacing, "SliceThickness": thickness}
    if geometry.affine is not None:
        gap = abs(np.linalg.det(geometry.affine)) / np.prod(geometry.voxel_size[1:])
        measures["SpacingBetweenSlices"] = _decimal(gap)
    return measures


def _planes(output: Output) -> list[tuple[list[str], list[str]]]:
    """Each plane's directions along a row and down a column, and its first pixel's place."""
    geometry = output.scan.geometry
    assert geometry and geometry.slice_affines is not None
    planes = []
    for affine in LPS_TO_RAS @ geometry.slice_affines:
        x, y, z, corner = affine[:3].T
        orientation = [_decimal(part) for axis in (x, y) for part in axis / np.linalg.norm(axis)]
        for partition in range(geometry.matrix[0] if len(geometry.matrix) == 3 else 1):
            planes.append((orientation, [*map(_decimal, corner + partition * z)]))
    return planes


def _dataset(**elements: Any) -> "Dataset":
    from pydicom import Dataset

    dataset = Dataset()
    for keyword, value in elements.items():
        setattr(dataset, keyword, value)
    return dataset


def _sequence(**elements: Any) -> list["Dataset"]:
    return [_dataset(**elements)]


def _new_uid() -> str:
    from pydicom.uid import generate_uid

    return generate_uid(prefix=None)  # from a random UUID, so that it tells nothing


def _decimal(number: float) -> str:
    """Within the 16 characters that DICOM allows."""
    return f"{number:.8g}"


FORMAT: Format = Format(
    "DICOM", (".dcm",), write=write, keeps_phase=False, extra=("pydicom", "dicom")
)
