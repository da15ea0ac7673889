"""Opening a file: telling its format from its first bytes, and undoing any compression."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from hji_support.tables.conversion import some
from hji_support.utils.files import blaming_damage
from hji_support.utils.validation import require

HEAD_BYTES = 4096  # Every signature but HDF5's lies within this much.
PROBE_BYTES = 2**24  # Enough to measure a compression ratio, in well under a second.
BLOCK_BYTES = 2**18
MOST_LAYERS = 3  # Nobody compresses a table more often, and an archive can contain itself.

CODECS: dict[str, Any] = {"gzip": gzip, "bzip2": bz2, "xz": lzma}
SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "npy": rb"\x93NUMPY",
    "MATLAB": rb"MATLAB 5\.0 MAT-file|.{124}(\x00\x01IM|\x01\x00MI)",
    "Parquet": rb"PAR1[\x00-\x08\x15-\x1f]",
}
# This one may follow a user block of any content, whose size is a power of two. MATLAB 7.3 has one.
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
HDF5_OFFSETS = [0, *(2**power for power in range(9, 23))]  # Up to 4 MB, to keep the look quick.
TAR_SIGNATURE = rb".{257}ustar(\x0000|  \x00)"
SAVE_AGAIN = "save it as .xlsx or .csv"
UNPACK = "unpack it first"
# For each format that is not read: its signature, and the way out. A signature must be more than
# a word, which could stand in a table of text.
UNREAD = {
    "an old or password-protected Excel file": (rb"\xd0\xcf\x11\xe0", SAVE_AGAIN),
    "an OpenDocument file": (rb"PK.{28}mimetypeapplication/vnd\.oasis", SAVE_AGAIN),
    "a pickle": (
        rb"\x80[\x02-\x05]|\([dl]p\d+\r?\n|c(numpy|pandas|copy_reg)[\w.]*\n",
        "opening one can run code. If you trust it, load it yourself and pass the table to infer",
    ),
    "an R data file": (rb"RD[XA][23]\n|X\n\x00\x00\x00", "export it with write.csv in R"),
    "a Feather or Arrow file": (rb"ARROW1\x00|FEA1.{0,8}\x00", "use pandas.read_feather"),
    "a Stata file": (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00", "use pandas.read_stata"),
    "an SPSS file": (rb"\$FL[23]@", "use pandas.read_spss"),
    "a SAS file": (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "use pandas.read_sas"),
    "a NetCDF file": (rb"CDF[\x01\x02\x05]", "use xarray.open_dataset"),
    "an SQLite database": (rb"SQLite format 3\x00", "use pandas.read_sql"),
    "an EDF or BDF recording": (rb"(0 {7}|\xffBIOSEMI).{160}(\d\d\.){2}\d{4}\.", "use MNE-Python"),
    "a NIfTI image": (rb".{344}n[+i]1\x00", "extract a time series for each region first"),
    "a Matrix Market file": (rb"%%MatrixMarket", "use scipy.io.mmread"),
    "a text file of Octave": (rb"# Created by Octave", "save it there with the option -v7"),
    "a tar archive": (TAR_SIGNATURE, UNPACK),
    "a Zstandard archive": (rb"\x28\xb5\x2f\xfd", UNPACK),
    "a 7-Zip or RAR archive": (rb"7z\xbc\xaf|Rar!\x1a", UNPACK),
    "a PDF file or an image": (
        rb"%PDF-\d|\x89PNG|\xff\xd8\xff|GIF8[79]a.{0,7}\x00",
        "find the table's file",
    ),
    "JSON": (rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])', "use pandas.read_json"),
    "an HTML or XML page": (
        rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html\b|table\b)",
        f"{SAVE_AGAIN}. If you downloaded it, fetch the raw file and not its web page",
    ),
    "a Git LFS pointer": (rb"version https://git-lfs", "fetch the file itself with git lfs pull"),
}


class Source(NamedTuple):
    """Bytes that can be opened again and again. Their `size` is an estimate if compressed."""

    open: Callable[[], contextlib.AbstractContextManager[Any]]
    size: float
    name: str
    format: str = "text"
    sheet: str | int | None = None  # The part that is still to be picked within it.

    def head(self) -> bytes:
        with self.open() as stream:
            return stream.read(HEAD_BYTES)

    def within(self, unpack: Callable[[IO[bytes]], IO[bytes]], size: float, name: str) -> Source:
        """Return the bytes that `unpack` finds inside these."""

        @contextlib.contextmanager
        def open_inner() -> Iterator[IO[bytes]]:
            with self.open() as outer, unpack(outer) as inner:
                yield inner

        return Source(open_inner, size, name)


def on_disk(path: Path) -> Source:
    """Return the bytes of a file as they stand."""
    return Source(lambda: path.open("rb"), path.stat().st_size, path.name)


def pick(names: Sequence[str], sheet: str | int | None, what: str, listed: str = "") -> str:
    """Return the part that `sheet` names or counts, or else the only part."""
    require(names, f"It holds no {what}.")
    if sheet is None:
        remedy = f"Choose one with sheet=, as in sheet={names[0]!r}."
        require(len(names) == 1, f"It holds several {what}: {listed or some(names)}. {remedy}")
        return names[0]
    if isinstance(sheet, int) and -len(names) <= sheet < len(names):
        return names[sheet]
    require(sheet in names, f"It has nothing for sheet={sheet!r}. Choose from {some(names)}.")
    return str(sheet)


def unpacked(path: Path, sheet: str | int | None) -> Source:
    """Return what a file holds beneath any compression, with its `format`."""
    source = on_disk(path)
    for _ in range(MOST_LAYERS + 1):
        kind = _format(source)
        if kind in CODECS:
            source = _decompressed(source, kind)
        elif kind != "zip":
            return source._replace(format=kind, sheet=sheet)
        elif container := _zip_format(members := _members(source)):
            return source._replace(format=container, sheet=sheet)
        elif len(members) == 1:
            source = _member(source, *members.values())
        else:
            source = _member(source, members[pick(list(members), sheet, "files")])
            sheet = None
    raise ValueError("It holds archives within archives: unpack it first.")


def _format(source: Source) -> str:
    head = source.head()
    require(head, "It is empty.")
    # A tar archive's first member stands where an HDF5 file would after a user block.
    if not re.match(TAR_SIGNATURE, head, re.DOTALL) and _is_hdf5(source):
        return "HDF5"
    for kind, (signature, way_out) in UNREAD.items():
        require(
            not re.match(signature, head, re.DOTALL),
            f"This is {kind}, which read_signals does not read: {way_out}.",
        )
    for kind, signature in SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    oldest_matlab = source.name.lower().endswith(".mat") and b"\0" in head[:4]  # No signature.
    return "MATLAB" if oldest_matlab else "text"


def _is_hdf5(source: Source) -> bool:
    with source.open() as stream:
        for offset in HDF5_OFFSETS:
            stream.seek(offset)
            if stream.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE:
                return True
    return False


def _decompressed(source: Source, kind: str) -> Source:
    """Return the bytes inside a compressed file, whose size is projected from their start."""
    produced = 0
    with source.open() as outer, CODECS[kind].open(outer) as inner:
        while produced < PROBE_BYTES and (block := inner.read(BLOCK_BYTES)):
            produced += len(block)
        size = produced if produced < PROBE_BYTES else produced * source.size / outer.tell()
    return source.within(CODECS[kind].open, size, PurePosixPath(source.name).stem)


def _members(source: Source) -> dict[str, zipfile.ZipInfo]:
    """Return the files in an archive, without the hidden ones that macOS adds."""
    with blaming_damage("This zip file"), source.open() as stream:
        return {
            member.filename: member
            for member in zipfile.ZipFile(stream).infolist()
            if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
        }


def _zip_format(members: dict[str, zipfile.ZipInfo]) -> str:
    """Return the format that an archive is the container of, or nothing if it is just a zip."""
    require(
        not any(member.flag_bits & 1 for member in members.values()),
        f"This archive has a password: {UNPACK}.",
    )
    if "xl/workbook.xml" in members:
        return "Excel"
    require(
        "[Content_Types].xml" not in members and "Index/Document.iwa" not in members,
        f"This is a document other than an .xlsx workbook, such as .xlsb or Numbers: {SAVE_AGAIN}.",
    )
    return "npz" if members and all(name.endswith(".npy") for name in members) else ""


def _member(source: Source, member: zipfile.ZipInfo) -> Source:
    unpack = blaming_damage("This zip file")(lambda outer: zipfile.ZipFile(outer).open(member))
    return source.within(unpack, member.file_size, member.filename)
