"""Records in NPY, NPZ and HDF5 files."""

import warnings
import zipfile

import h5py
import numpy as np
import pytest

from dbctrl.errors import DbctrlWarning, InputError
from dbctrl.records.reading import read_records

pytestmark = pytest.mark.filterwarnings("error::dbctrl.errors.DbctrlWarning")

VALUES = np.random.default_rng(0).normal(size=(3, 5, 2)) / 10
TIMES = np.arange(5) * 0.02


def npy(folder, array):
    np.save(folder / "lab.npy", array)
    return folder / "lab.npy"


def npz(folder, **arrays):
    np.savez_compressed(folder / "lab.npz", **arrays)
    return folder / "lab.npz"


def hdf5(folder, **arrays):
    with h5py.File(folder / "lab.h5", "w") as file:
        file.create_group("run 1").update(arrays)
    return folder / "lab.h5"


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (VALUES, VALUES),
        (np.asfortranarray(VALUES).astype(">f8"), VALUES),
        (VALUES[0], VALUES[:1]),
        (VALUES[0, :, 0], VALUES[:1, :, :1]),
        (VALUES[..., :1] + 1j * VALUES[..., 1:], VALUES),
        (VALUES + 0j, VALUES),
        (np.array([[1, -2]], dtype=np.int16), [[[1, -2]]]),
    ],
)
def test_npy_shapes_and_types(tmp_path, stored, expected):
    file = read_records(npy(tmp_path, stored))
    assert np.array_equal(file.values, expected) and file.dt is None


@pytest.mark.parametrize("save", [npz, hdf5])
@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"records": VALUES, "dt": 0.02, "other": np.ones(3)}, {}),
        ({"signal": VALUES, "dt": np.float32(0.02)}, {}),
        ({"Values": VALUES, "Time_us": TIMES.astype(np.float32)}, {}),
        ({"y": VALUES, "tlist": np.arange(6) * 0.02}, {}),
        ({"a": -VALUES, "b": VALUES, "t": TIMES}, {"dataset": "b"}),
        ({"Q": VALUES[..., 1], "I": VALUES[..., 0], "t": TIMES}, {"channels": ["I", "Q"]}),
        ({"iq": VALUES[..., 0] + 1j * VALUES[..., 1], "t": TIMES}, {}),
        ({"y": VALUES[..., ::-1], "t": TIMES}, {"channels": [1, 0]}),
    ],
)
def test_archives(tmp_path, save, arrays, options):
    file = read_records(save(tmp_path, **arrays), **options)
    assert np.array_equal(file.values, VALUES) and file.dt == 0.02


def test_the_period_may_be_an_attribute_and_amplitudes_come_along(tmp_path):
    path = hdf5(tmp_path, records=VALUES, amplitudes=VALUES[..., :1])
    with h5py.File(path, "a") as file:
        file.attrs["dt"] = 1.0
        file["run 1/records"].attrs["dt"] = 0.02
    file = read_records(path.rename(tmp_path / "no extension"))
    assert file.dt == 0.02 and np.array_equal(file.amplitudes, VALUES[..., :1])


def test_a_structured_array_is_read_by_its_fields(tmp_path):
    table = np.rec.fromarrays([TIMES, *VALUES[0].T], names="time,I,Q")
    file = read_records(npy(tmp_path, table), channels=["I", "Q"])
    assert np.array_equal(file.values, VALUES[:1]) and file.dt == 0.02


def test_an_array_that_looks_transposed_draws_a_warning(tmp_path):
    with pytest.warns(DbctrlWarning, match="rows are trajectories"):
        read_records(npy(tmp_path, np.ones((3, 40))))


@pytest.mark.parametrize("save", [npz, hdf5])
@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"y": np.where(np.arange(30).reshape(3, 5, 2) == 17, np.nan, 0)}, r"index \[1, 3, 1\]"),
        ({"y": VALUES, "t": [0, 1, 2, 4, 5]}, r"t\[3\]: uneven times"),
        ({"y": VALUES, "t": TIMES[:3]}, "a time for each period"),
        ({"y": VALUES, "t": TIMES, "dt": 0.5}, "remove the wrong one"),
        ({"y": VALUES, "dt": -1}, "no period"),
        ({"y": VALUES, "amplitudes": VALUES[:2]}, "one row of amplitudes"),
        ({"a": VALUES, "b": VALUES}, "dataset="),
        ({"y": VALUES[None]}, r"must be \[trajectory, period, channel\]"),
        ({"y": np.zeros((0, 2))}, "from 1 to"),
        ({"y": np.array([b"text"])}, "array of numbers"),
    ],
)
def test_faults_are_named(tmp_path, save, arrays, message):
    with pytest.raises(InputError, match=message):
        read_records(save(tmp_path, **arrays))


def test_pickled_objects_are_not_loaded(tmp_path):
    with pytest.raises(InputError, match="holds object"):
        read_records(npy(tmp_path, np.array([{}, []], dtype=object)))


def test_another_archive_is_told_from_one_of_arrays(tmp_path):
    with zipfile.ZipFile(tmp_path / "lab.ods", "w") as archive:
        archive.writestr("content.xml", "")
    with pytest.raises(InputError, match="save the records as CSV"):
        read_records(tmp_path / "lab.ods")


def test_a_small_file_that_declares_a_vast_array_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "vast.h5", "w") as file:
        file.create_dataset("records", (10**6, 10**6), "f8", chunks=(10, 10))
    with (tmp_path / "vast.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    for name in ("vast.h5", "vast.npy"):
        with pytest.raises(InputError, match="1,073,741,824 numbers"):
            read_records(tmp_path / name)


@pytest.mark.parametrize("save", [npy, npz, hdf5])
def test_damaged_files_raise_only_input_errors(tmp_path, save):
    path = npy(tmp_path, VALUES) if save is npy else save(tmp_path, y=VALUES, t=TIMES)
    whole, rng, refused = path.read_bytes(), np.random.default_rng(2), 0
    for trial in range(150):
        data = bytearray(whole[: rng.integers(len(whole))] if trial % 3 == 0 else whole)
        for place in rng.integers(len(whole), size=2):
            data[place : place + 1] = rng.bytes(1)
        path.write_bytes(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                assert read_records(path).values.isfinite().all()
            except InputError:
                refused += 1
    assert refused >= 50
