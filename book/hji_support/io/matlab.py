"""Checking a MATLAB file before SciPy reads it, since a damaged one can crash SciPy outright.

After its header, the file is a series of elements. Each starts with a tag of eight bytes, which
gives its type and size. An array is an element that holds further elements.
"""

from __future__ import annotations

import os
import struct
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

from hji_support.io.formats import HEAD_BYTES
from hji_support.utils.resources import check_room
from hji_support.utils.validation import require

HEADER_BYTES = 128  # The last two give the byte order.
TAG_BYTES = 8
ARRAY = 14
COMPRESSED = 15
PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # Numbers and characters.

COMPLEX_FLAG = 0x800
# The elements in an array of each plain class: flags, shape, name and values. A sparse one adds
# two lists of indices. The other classes, such as cells and structs, hold arrays.
PARTS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)


class Element(NamedTuple):
    """An element's type, and where its content lies."""

    kind: int
    start: int
    size: int


def check_file(stream: IO[bytes]) -> None:
    """Refuse a file that is too large, has a wrong checksum, or has an array with wrong parts."""
    # Version 4 has no byte order here, and no tags to check.
    order = {b"IM": "<", b"MI": ">"}.get(stream.read(HEADER_BYTES)[-2:], "")
    size = stream.seek(0, os.SEEK_END)
    variables = list(_elements(stream, order, HEADER_BYTES, size)) if order else []
    check_room(size + sum(_growth(stream, order, v) for v in variables if v.kind == COMPRESSED))
    for variable in variables:
        if variable.kind == COMPRESSED:
            _check_sum(stream, variable)
        else:
            _check_array(stream, order, variable)


def _growth(stream: IO[bytes], order: str, variable: Element) -> int:
    """Return the bytes that unpacking adds to a variable, from the tag at its start alone."""
    stream.seek(variable.start)
    tag = zlib.decompressobj().decompress(stream.read(HEAD_BYTES), TAG_BYTES)
    _, size = struct.unpack(f"{order}II", tag)
    return size - variable.size


def _elements(stream: IO[bytes], order: str, position: int, end: int) -> Iterator[Element]:
    while position < end:
        stream.seek(position)
        kind, size = struct.unpack(f"{order}II", stream.read(TAG_BYTES))
        position += TAG_BYTES
        if kind >> 16:  # A small element keeps its size and its content within the tag.
            yield Element(kind & 0xFFFF, position, 0)
            continue
        require(position + size <= end, "an element runs past its end")
        yield Element(kind, position, size)
        position += size if kind == COMPRESSED else size + -size % TAG_BYTES


def _check_sum(stream: IO[bytes], variable: Element) -> None:
    """Unpack a variable and discard it, so that zlib tests its checksum."""
    stream.seek(variable.start)
    unpacker = zlib.decompressobj()
    for done in range(0, variable.size, HEAD_BYTES):
        unpacker.decompress(stream.read(min(HEAD_BYTES, variable.size - done)))


def _check_array(stream: IO[bytes], order: str, array: Element) -> None:
    require(array.kind == ARRAY, "an element has an unknown type")
    parts = list(_elements(stream, order, array.start, array.start + array.size))
    if not parts:
        return
    stream.seek(parts[0].start)
    (flags,) = struct.unpack(f"{order}I", stream.read(4))
    nested = [part for part in parts if part.kind not in PLAIN_TYPES]
    if expected := PARTS.get(flags & 0xFF):
        complete = len(parts) == expected + bool(flags & COMPLEX_FLAG)
        require(complete and not nested, "an array has the wrong parts")
    for part in nested:
        _check_array(stream, order, part)
