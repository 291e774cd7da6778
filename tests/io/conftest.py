import struct
from types import SimpleNamespace

import numpy as np
import pytest

from spdhg_jax.errors import InputError


def centred(transform):
    def apply(array, ndim=2):
        axes = tuple(range(-ndim, 0))
        shifted = np.fft.ifftshift(array, axes)
        return np.fft.fftshift(transform(shifted, axes=axes, norm="ortho"), axes)

    return apply


@pytest.fixture
def dft():
    return SimpleNamespace(forward=centred(np.fft.fftn), inverse=centred(np.fft.ifftn))


@pytest.fixture
def noise():
    """Seeded complex noise of a given shape."""
    rng = np.random.default_rng(0)
    return lambda *shape: (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype("c8")


@pytest.fixture
def coil_images(noise):
    """An off-centre ellipsoid as smooth coils see it: `(coils, *grid)`."""

    def make(coils, *grid):
        position = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in grid), indexing="ij"))
        body = ((position - 0.1) ** 2).sum(axis=0) < 0.6
        maps = np.exp(np.tensordot(0.4 * noise(coils, len(grid)), position, 1))
        return (maps * body + 0.01 * noise(coils, *grid)).astype("c8")

    return make


@pytest.fixture
def refused():
    """Asserts that a call fails with one printable line, of cause and remedy, with some words."""

    def check(words, function, *args, **kwargs):
        with pytest.raises(InputError, match=words) as caught:
            function(*args, **kwargs)
        assert str(caught.value).isprintable()
        assert "; " in str(caught.value)
        return str(caught.value)

    return check


@pytest.fixture
def save_mat73():
    """Writes arrays as MATLAB's -v7.3 does: HDF5 behind a text block, transposed."""
    import h5py

    def save(path, **arrays):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in arrays.items():
                parts = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
                file[name] = parts
                file[name].attrs["MATLAB_class"] = np.bytes_("single")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        return path

    return save


@pytest.fixture
def mrd_header():
    """An ISMRMRD header. Matrices and fields of view are (x, y, z), with 2 mm voxels by default."""

    def space(tag, matrix, field_of_view):
        def xyz(values):
            return "".join(f"<{n}>{v}</{n}>" for n, v in zip("xyz", values, strict=True))

        field_of_view = field_of_view or [2 * n for n in matrix]
        return (
            f"<{tag}><matrixSize>{xyz(matrix)}</matrixSize>"
            f"<fieldOfView_mm>{xyz(field_of_view)}</fieldOfView_mm></{tag}>"
        )

    def make(encoded, recon=None, *, centre=None, trajectory="cartesian", extra="", **more):
        centre = encoded[1] // 2 if centre is None else centre
        encoded_fov, recon_fov = more.get("encoded_fov"), more.get("recon_fov")
        return (
            '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
            "<subjectInformation><patientName>Doe^Jane</patientName></subjectInformation>"
            f"<acquisitionSystemInformation><systemVendor>{more.get('vendor', '')}</systemVendor>"
            "</acquisitionSystemInformation>"
            f"<encoding>{space('encodedSpace', encoded, encoded_fov)}"
            f"{space('reconSpace', recon or encoded, recon_fov)}"
            f"<encodingLimits><kspace_encoding_step_1><center>{centre}</center>"
            f"</kspace_encoding_step_1></encodingLimits><trajectory>{trajectory}</trajectory>"
            f"{extra}</encoding></ismrmrdHeader>"
        )

    return make


def acquisition_of(readout):
    """From a dict of data, flags and header fields, by the ismrmrd package."""
    import ismrmrd

    readout = dict(readout)
    data = np.ascontiguousarray(readout.pop("data"), "c8")
    acquisition = ismrmrd.Acquisition.from_array(data, readout.pop("traj", None))
    acquisition.center_sample = data.shape[1] // 2
    acquisition.idx.kspace_encode_step_1 = readout.pop("line", 0)
    for flag in readout.pop("flags", ()):
        acquisition.set_flag(getattr(ismrmrd, f"ACQ_{flag}"))
    for key, value in readout.items():
        setattr(acquisition.idx if hasattr(acquisition.idx, key) else acquisition, key, value)
    return acquisition


@pytest.fixture
def save_mrd(tmp_path):
    import ismrmrd

    def save(header, readouts, name="scan.h5", group="dataset"):
        with ismrmrd.Dataset(tmp_path / name, group) as dataset:
            dataset.write_xml_header(header)
        with ismrmrd.File(tmp_path / name) as file:
            file[group].acquisitions = list(map(acquisition_of, readouts))
        return tmp_path / name

    return save


@pytest.fixture
def save_mrd_stream(tmp_path):
    """Besides readouts, it takes the other messages that the ismrmrd package can write."""
    from ismrmrd.serialization import ProtocolSerializer

    def save(header, messages, before=()):
        with (tmp_path / "scan.mrd").open("wb") as file, ProtocolSerializer(file) as stream:
            for message in before:
                stream.serialize(message)
            file.write(struct.pack("<HI", 3, len(header)) + header.encode())
            for message in messages:
                stream.serialize(acquisition_of(message) if isinstance(message, dict) else message)
        return tmp_path / "scan.mrd"

    return save


@pytest.fixture
def save_twix(tmp_path):
    """Writes measurements, each a list of readouts, with twixtools' own record definitions."""
    from twixtools import hdr_def, mdh_def

    def block(readout, vd):
        header = mdh_def.Scan_header() if vd else mdh_def.VB17_header()
        data = readout["data"].astype("<c8")
        header.UsedChannels, header.SamplesInScan = data.shape
        header.CenterCol = data.shape[1] // 2
        header.SliceData.Quaternion = (1, 0, 0, 0)
        for flag in readout.get("flags", ()):
            mdh_def.add_flag(header, flag)
        for key in readout.keys() - {"data", "flags"}:
            owners = (header.Counter, header.SliceData.SlicePos, header.SliceData, header)
            setattr(next(owner for owner in owners if hasattr(owner, key)), key, readout[key])
        before_coil = bytes(mdh_def.Channel_header() if vd else header)
        return bytes(header) * vd + b"".join(before_coil + coil.tobytes() for coil in data)

    def measurement(settings, derived, readouts, vd):
        template = '<ParamDouble."{}">\n  {{\n  <Precision> 6\n  {:f}\n  }}\n'
        meas = "".join(template.format(*item) for item in dict(derived).items()).encode()
        lines = [f"{key}\t = \t{value}" for key, value in settings.items()]
        text = "\n".join(["### ASCCONV BEGIN ###", *lines, "### ASCCONV END ###"]).encode()
        sections = b"".join(
            name + b"\0" + np.uint32(len(body)).tobytes() + body
            for name, body in [(b"Config", b"Doe^Jane"), (b"Meas", meas), (b"MeasYaps", text)]
        )
        end = {"data": np.zeros((1, 16)), "flags": ["ACQEND"]}
        blocks = b"".join(block(readout, vd) for readout in [*readouts, end])
        return np.uint32([len(sections) + 8, 3]).tobytes() + sections + blocks

    def save(columns, lines, *measurements, vd=True, settings=(), derived=()):
        settings = {
            "sKSpace.lBaseResolution": columns,
            "sKSpace.lPhaseEncodingLines": lines,
            "sKSpace.ucDimension": "0x2",
            "sKSpace.ucTrajectory": "0x1",
            "sSliceArray.asSlice[0].dThickness": 5.0,
            "sSliceArray.asSlice[0].dPhaseFOV": 2.0 * lines,
            "sSliceArray.asSlice[0].dReadoutFOV": 2.0 * columns,
        } | dict(settings)
        bodies = [measurement(settings, derived, readouts, vd) for readouts in measurements]
        directory = np.zeros((), hdr_def.MultiRaidFileHeader)
        directory["hdr"]["count_"] = len(bodies)
        start = directory.nbytes
        for number, body in enumerate(bodies):
            directory["entry"][number] = (0, 0, start, len(body), b"Doe^Jane", b"gre")
            start += len(body)
        (tmp_path / "scan.dat").write_bytes(directory.tobytes() * vd + b"".join(bodies))
        return tmp_path / "scan.dat"

    return save
