"""`read_signals` on compressed and binary files, and within its limit on memory."""

import bz2
import csv
import errno
import gzip
import io
import lzma
import pickle
import sys
import tarfile
import tracemalloc
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import hji_core as hji
from hji_support.io import excel
from hji_support.utils import resources

X = np.random.default_rng(0).normal(size=(30, 3))
TABLE = pd.DataFrame(X, columns=["a", "b", "c"])
TEXT = TABLE.to_csv(index=False).encode()


def written(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def zipped(file, members):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def tarred(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("t.csv"))


def hdf5(file, arrays, matlab=False):
    with h5py.File(file, "w", userblock_size=512 if matlab else None) as store:
        for name, array in arrays.items():
            store[name] = array.T if matlab else array
            if matlab:
                store[name].attrs["MATLAB_class"] = np.bytes_("double")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "signals"  # The format is told from the content, never from the name.
        path.write_bytes(content)
        return hji.read_signals(path, **options)

    return read


NAMED = {
    "gzip": gzip.compress(TEXT),
    "bzip2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "zip from a Mac": written(zipped, {"t.csv": TEXT, "__MACOSX/._t.csv": b"\0"}),
    "zipped workbook": written(zipped, {"t.xlsx": written(TABLE.to_excel, index=False)}),
    "Parquet": written(TABLE.to_parquet),
    "Parquet with a clock": written(TABLE.assign(t=np.arange(30) / 4).to_parquet),
    "records": written(np.save, TABLE.to_records(index=False)),
    "npz with names": written(np.savez, x=X, names=["a", "b", "c"], rate=250),
    "MATLAB with names": written(scipy.io.savemat, {"x": X, "n": np.array(list("abc"), object)}),
    "HDF5 with names": written(hdf5, {"run/x": X, "names": np.array([b"a", b"b", b"c"])}),
}
NUMBERED = {
    "npy, big-endian": written(np.save, X.astype(">f8")),
    "npy, gzip": gzip.compress(written(np.save, X)),
    "npz": written(np.savez_compressed, x=X),
    "npz with a clock": written(np.savez, x=np.column_stack([np.arange(30), X])),
    "MATLAB": written(scipy.io.savemat, {"x": X, "rate": 250}, do_compression=True),
    "MATLAB struct": written(scipy.io.savemat, {"run": {"x": X, "note": "rest"}}),
    "MATLAB sparse": written(scipy.io.savemat, {"x": scipy.sparse.csc_matrix(X)}),
    "MATLAB 7.3": written(hdf5, {"x": X}, matlab=True),
}


@pytest.mark.parametrize("name", NAMED | NUMBERED)
def test_each_format_gives_the_table(read, name):
    table = read((NAMED | NUMBERED)[name])
    assert list(table) == (list(TABLE) if name in NAMED else [0, 1, 2])
    assert np.allclose(table, X, rtol=1e-15, atol=0)


@pytest.mark.parametrize(
    "content",
    [
        written(np.savez, rest=2 * X, task=X),
        written(scipy.io.savemat, {"rest": 2 * X, "task": X}),
        written(hdf5, {"rest": 2 * X, "task": X}),
        written(zipped, {"rest": b"1,2", "task": TEXT}),
    ],
    ids=["npz", "MATLAB", "HDF5", "zip"],
)
def test_several_parts_are_listed(read, content):
    with pytest.raises(ValueError, match="rest.*task.*sheet="):
        read(content)
    with pytest.raises(ValueError, match="'sleep'.*rest.*task"):
        read(content, sheet="sleep")
    assert np.array_equal(read(content, sheet="task"), X)


REFUSED = {
    "save it as .xlsx": b"\xd0\xcf\x11\xe0",
    "read_feather": written(TABLE.to_feather),
    "read_stata": written(TABLE.to_stata),
    "read_json": TABLE.to_json().encode(),
    "HTML": TABLE.to_html().encode(),
    "tar archive": written(tarred),
    "write.csv in R": gzip.compress(b"RDX3\nX\n\0\0\0\3"),
    "load_npz": written(scipy.sparse.save_npz, scipy.sparse.csr_matrix(X)),
    r"shape \(2, 30, 3\)": written(np.save, np.stack([X, X])),
    "control bytes": bytes(range(256)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_not_read_is_named(read, cause):
    with pytest.raises(ValueError, match=cause):
        read(REFUSED[cause])


@pytest.mark.parametrize("module, name", [("pyarrow.parquet", "Parquet"), ("h5py", "MATLAB 7.3")])
def test_a_missing_library_is_named(read, monkeypatch, module, name):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=f"pip install {module.partition('.')[0]}"):
        read((NAMED | NUMBERED)[name])


def test_nothing_is_unpickled(read, tmp_path):
    mark = tmp_path / "unpickled"

    class Marker:
        def __reduce__(self):
            return mark.touch, ()

    objects = np.full((2, 2), Marker())
    for content in [pickle.dumps(objects), written(np.save, objects), written(np.savez, objects)]:
        with pytest.raises(ValueError, match="pickl.*run code"):
            read(content)
    assert not mark.exists()


@pytest.mark.parametrize("name", NAMED | NUMBERED)
def test_a_file_that_is_cut_short_is_refused(read, name):
    content = (NAMED | NUMBERED)[name]
    with pytest.raises(ValueError, match="damaged"):
        read(content[: len(content) * 2 // 3])


def test_reading_stays_within_three_times_the_table(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(40_000, 18)).round(3)).add_prefix("n")
    table.assign(count=rng.poisson(8, len(table))).to_csv(tmp_path / "x.csv")
    tracemalloc.start()
    found = hji.read_signals(tmp_path / "x.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * found.memory_usage().sum()


def test_a_table_beyond_memory_is_refused_before_it_is_loaded(read, monkeypatch):
    zeros = np.zeros((1_000_000, 4))
    text = b"0,0,0,0\n" * len(zeros)
    files = [
        text,
        gzip.compress(text),
        written(zipped, {"t.csv": text}),
        written(np.savez_compressed, zeros),
        written(scipy.io.savemat, {"run": {"x": zeros}}, do_compression=True),
        written(pd.DataFrame(zeros, columns=list("abcd")).to_parquet),
    ]
    monkeypatch.setattr(resources, "free_memory", lambda: 30e6)
    for content in files:
        tracemalloc.start()
        with pytest.raises(MemoryError, match=r"table of 32.0 MB .* 96.0 MB .* 30.0 MB are free"):
            read(content)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < zeros.nbytes / 2


def test_a_matlab_file_that_would_crash_scipy_is_refused(read):
    content = bytearray(written(scipy.io.savemat, {"x": X}))
    content[176] = 200  # The type of the values.
    with pytest.raises(ValueError, match="damaged.*wrong parts"):
        read(content)


@pytest.mark.parametrize("size", [512, 1024, 2**16])
@pytest.mark.parametrize("note", [b"", b'{"subject": 1}', b"a,b\n1,2\n"])
def test_hdf5_is_found_behind_a_user_block(read, size, note):
    file = io.BytesIO()
    with h5py.File(file, "w", userblock_size=size) as store:
        store["x"] = X
    assert np.array_equal(read(note + file.getvalue()[len(note) :]), X)


@pytest.mark.parametrize(
    "name",
    ["x" * 256 + "mustard", "(lp1)", "GIF89a", "SQLite format 3", "MATLAB 5.0 x", "<tablet>"],
)
def test_a_word_does_not_make_text_another_format(read, name):
    table = TABLE.rename(columns={"a": name})
    assert list(read(table.to_csv(index=False).encode())) == list(table)


def test_doubles_that_matlab_packed_as_bytes_are_doubles(read):
    counts = np.random.default_rng(0).integers(100, 256, (30, 3), dtype=np.uint8)
    content = bytearray(written(scipy.io.savemat, {"x": counts}))
    content[144] = 6  # The class double, over values that stay stored as uint8.
    assert np.array_equal(2 * read(content), 2.0 * counts)


def matlab_text(file):
    hdf5(file, {"x": X, "names": np.array([[97], [98], [99]], np.uint16)}, matlab=True)
    with h5py.File(file, "r+") as store:
        store["names"].attrs["MATLAB_class"] = np.bytes_("char")


UNUSED_NAMES = {
    "objects": written(np.savez, x=X, names=TABLE.columns.to_numpy(object)),
    "two lists": written(np.savez, x=X, names=list("abc"), units=list("VAW")),
    "repeated": written(np.savez, x=X, names=list("aab")),
    "either axis": written(np.savez, x=X[:3], names=list("abc")),
    "MATLAB 7.3": written(matlab_text),
}


@pytest.mark.parametrize("case", UNUSED_NAMES)
def test_names_that_cannot_be_used_are_mentioned(read, case):
    with pytest.warns(hji.DataWarning, match="'names'.* may hold names") as caught:
        assert list(read(UNUSED_NAMES[case])) == [0, 1, 2]
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_a_column_of_names_is_used_in_silence(read):
    assert list(read(written(np.savez, x=X, names=[["a"], ["b"], ["c"]]))) == list("abc")


@pytest.mark.parametrize("failure", [MemoryError(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize(
    "name, owner, step",
    [
        ("zipped workbook", excel, "_write_text"),
        ("npz", np.lib.format, "read_array"),
        ("MATLAB", scipy.io, "loadmat"),
        ("gzip", csv, "reader"),
    ],
)
def test_a_failure_of_the_machine_is_not_called_damage(
    read, monkeypatch, failure, name, owner, step
):
    def fail(*arguments, **options):
        raise failure

    monkeypatch.setattr(owner, step, fail)
    with pytest.raises(type(failure)) as caught:
        read((NAMED | NUMBERED)[name])
    assert caught.value is failure
