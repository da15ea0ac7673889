"""Reading a table from a binary file: NumPy, MATLAB, HDF5 or Parquet. Nothing is unpickled."""

from __future__ import annotations

import functools
import importlib
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from hji_support.io.formats import pick
from hji_support.io.matlab import check_file
from hji_support.tables.conversion import as_table, is_a, some
from hji_support.utils.exceptions import DataWarning
from hji_support.utils.files import blaming_damage
from hji_support.utils.libraries import pd
from hji_support.utils.resources import NUMBER_BYTES, check_room
from hji_support.utils.validation import require

MOST_ARRAYS = 50  # The user must choose from the list, so it is longer than others.
CALLER = 6  # How many frames above `_labelled` the user's own line is.
PACKED_BYTES = 4  # MATLAB stores whole-valued doubles as integers of up to this size.

# HDF5 files that keep names, scales or gaps beside their arrays, by the attribute that marks them.
SPECIAL_HDF5 = {
    "PYTABLES_FORMAT_VERSION": "a pandas or PyTables file: use pandas.read_hdf",
    "encoding-type": "an AnnData file: use anndata.read_h5ad(path).to_df()",
    "_NCProperties": "a NetCDF file: use xarray.open_dataset",
}


class Stored(NamedTuple):
    """An array in a file, which is loaded only if it is chosen."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Any]


def _optional(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ValueError(
            f"Reading {kind} needs {package}: run `pip install {package}`, or export it as CSV."
        ) from error


# ---- Choosing among the arrays of a file


def _is_table(array: Stored) -> bool:
    """Tell signals from what is stored beside them, such as a sampling rate or a list of names."""
    if array.dtype.names:
        return len(array.shape) == 1
    return array.dtype.kind in "fiubcO" and sum(length > 1 for length in array.shape) > 1


def _chosen_table(arrays: dict[str, Stored], sheet: str | int | None) -> pd.DataFrame:
    """Return the chosen array, or the only one that can be a table, with any names beside it."""
    tables = [name for name, array in arrays.items() if _is_table(array)]
    if len(arrays) == 1 or isinstance(sheet, str):
        tables = list(arrays)
    shapes = some((f"{name} {arrays[name].shape}" for name in tables or arrays), MOST_ARRAYS)
    require(tables, f"It holds no array of samples by nodes. Its arrays are {shapes}.")
    name = pick(tables, sheet, "arrays", listed=shapes)
    table = as_table(_loaded(arrays[name], name), f"array {name!r}")
    return table if arrays[name].dtype.names else _labelled(table, arrays)


def _lists(arrays: dict[str, Stored], length: int) -> dict[str, Stored]:
    """Return the rows and columns of this length that may hold text."""
    return {
        name: array
        for name, array in arrays.items()
        if array.dtype.kind in "USO" and array.shape in [(length,), (length, 1), (1, length)]
    }


def _labelled(table: pd.DataFrame, arrays: dict[str, Stored]) -> pd.DataFrame:
    """Label each axis by the one list of text that fits it. Warn if names may have been missed."""
    unused: dict[str, Stored] = {}
    named = False
    for axis, length in enumerate(table.shape):
        lists = _lists(arrays, length)
        readable = [name for name, array in lists.items() if not array.dtype.hasobject]
        if len(readable) == 1 and table.shape[0] != table.shape[1]:
            (name,) = readable
            labels = [_text(label) for label in _loaded(lists[name], name).ravel()]
            if axis == 0 or len(set(labels)) == length:
                table = table.set_axis(labels, axis=axis)
                named = axis == 1
                continue
        unused |= lists
    if unused and not named:
        warnings.warn(
            f"The file's {some(unused)} may hold names, which were not used. That takes a single "
            "list of distinct names that fits one axis only, stored as plain text and not as "
            "objects or in MATLAB 7.3. Save it so, as with astype(str), or set the columns.",
            DataWarning,
            stacklevel=CALLER,
        )
    return table


def _text(label: Any) -> str:
    return (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()


def _loaded(array: Stored, name: str) -> Any:
    require(
        not array.dtype.hasobject,
        f"Array {name!r} holds Python objects, and unpickling them could run code: save it again "
        "as numbers, with astype(float).",
    )
    require(
        sum(length > 1 for length in array.shape) < 3,
        f"Array {name!r} has shape {array.shape}, and a table has two axes. Load it yourself, "
        "and pass infer an array of graphs by samples by nodes.",
    )
    check_room(math.prod(array.shape) * max(array.dtype.itemsize, 1))
    with blaming_damage("It"):
        values = array.load()
    return values.squeeze() if values.ndim > 2 else values


# ---- NumPy


def _numpy_array(stream: IO[bytes]) -> Stored:
    def load() -> Any:
        stream.seek(0)
        values = np.lib.format.read_array(stream, allow_pickle=False)
        stream.read(1)  # An archive checks its checksum only at the end.
        return values

    major, _ = np.lib.format.read_magic(stream)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    return Stored(shape, dtype, load)


def read_npy(stream: IO[bytes], sheet: str | int | None) -> pd.DataFrame:
    with blaming_damage("This NumPy file"):
        array = _numpy_array(stream)
    return _chosen_table({"of the file": array}, None)


def read_npz(stream: IO[bytes], sheet: str | int | None) -> pd.DataFrame:
    with blaming_damage("This NumPy file"):
        archive = zipfile.ZipFile(stream)
        arrays = {
            name.removesuffix(".npy"): _numpy_array(archive.open(name))
            for name in archive.namelist()
        }
    require("manifest" not in arrays or "graphs" not in arrays, "Open it with Result.load.")
    require("indptr" not in arrays, "This is a sparse matrix: use scipy.sparse.load_npz.")
    return _chosen_table(arrays, sheet)


# ---- MATLAB, up to version 7


def read_matlab(stream: IO[bytes], sheet: str | int | None) -> pd.DataFrame:
    import scipy.io

    with blaming_damage("This MATLAB file"):
        check_file(stream)
        stream.seek(0)
        variables = scipy.io.loadmat(stream, simplify_cells=True)
    arrays = {
        path: array
        for name, value in variables.items()
        if not name.startswith("__")
        for path, array in _matlab_arrays(name, value)
    }
    require(
        "__function_workspace__" not in variables or any(map(_is_table, arrays.values())),
        "It holds a MATLAB table or other object, which only MATLAB reads: use writetable there.",
    )
    return _chosen_table(arrays, sheet)


def _matlab_arrays(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    """Yield the arrays within structs and cells, under names such as "data.trial{2}"."""
    if is_a(value, "scipy.io.matlab", "mat_struct"):
        value = {field: getattr(value, field) for field in value._fieldnames}
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.ravel(order="F"))
    if isinstance(value, list) and value and all(isinstance(item, str) for item in value):
        value = np.array(value)
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _matlab_arrays(f"{name}.{field}", item)
    elif isinstance(value, list):
        for number, item in enumerate(value, start=1):
            yield from _matlab_arrays(f"{name}{{{number}}}", item)
    elif hasattr(value, "shape") and not value.dtype.names:
        # Left as uint8, they would overflow. SciPy's `mat_dtype` would drop imaginary parts.
        packed = value.dtype.kind in "iu" and value.dtype.itemsize <= PACKED_BYTES
        dtype = np.dtype(float) if packed else value.dtype
        yield name, Stored(value.shape, dtype, functools.partial(_dense, value, dtype))


def _dense(matrix: Any, dtype: np.dtype[Any]) -> Any:
    if hasattr(matrix, "toarray"):
        matrix = matrix.tocsc()
        matrix.check_format(full_check=True)  # SciPy otherwise trusts a damaged file's indices.
        matrix = matrix.toarray()
    return matrix.astype(dtype, copy=False)


# ---- HDF5, which MATLAB uses from version 7.3


def read_hdf5(stream: IO[bytes], sheet: str | int | None) -> pd.DataFrame:
    h5py = _optional("h5py", "HDF5 and MATLAB 7.3 files")
    arrays = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape:
            return
        matlab_class = item.attrs.get("MATLAB_class")
        if h5py.check_string_dtype(item.dtype):
            arrays[name] = Stored(item.shape, np.dtype("S"), lambda: item[()])
        elif matlab_class is None:
            arrays[name] = Stored(item.shape, item.dtype, lambda: item[()])
        elif matlab_class not in (b"char", b"cell"):  # MATLAB stores columns first.
            arrays[name] = Stored(item.shape[::-1], item.dtype, lambda: item[()].T)
        elif not name.startswith("#refs#"):  # Text is never loaded, but is noted as possible names.
            count = item.shape[-1] if matlab_class == b"char" else item.size
            arrays[name] = Stored((count,), np.dtype(object), lambda: None)

    with blaming_damage("This HDF5 file"):
        file = h5py.File(stream, "r")
    with file:
        with blaming_damage("This HDF5 file"):
            special = [way_out for mark, way_out in SPECIAL_HDF5.items() if mark in file.attrs]
            file.visititems(visit)
        for way_out in special:
            raise ValueError(f"This is {way_out}, and pass the table to infer.")
        return _chosen_table(arrays, sheet)


# ---- Parquet


def read_parquet(stream: IO[bytes], sheet: str | int | None) -> pd.DataFrame:
    parquet = _optional("pyarrow.parquet", "Parquet")
    with blaming_damage("This Parquet file"):
        file = parquet.ParquetFile(stream)
        check_room(NUMBER_BYTES * file.metadata.num_rows * file.metadata.num_columns)
        return file.read(use_threads=False).to_pandas(use_threads=False)


READERS = {
    "npy": read_npy,
    "npz": read_npz,
    "MATLAB": read_matlab,
    "HDF5": read_hdf5,
    "Parquet": read_parquet,
}
