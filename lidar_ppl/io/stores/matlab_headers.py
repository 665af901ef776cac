"""Lists the variables of a .mat file of version 4 or 5 without loading them.

SciPy's own listing raises on strings, tables and other objects, and takes a cut-off file for a shorter one.
"""

import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import scipy.io

from lidar_ppl.io.arrays.variables import damaged

_FILE_HEADER, _V4_HEADER = 128, 20
_LONGEST_HEADER = 4096  # bytes, of one variable
_COMPRESSED, _OPAQUE = 15, 17
_CLASSES = {1: "cell", 2: "struct", 3: "object", 4: "char", 5: "sparse", 16: "function handle"}
_V4_ITEM_SIZES = 8, 4, 4, 2, 2, 1


class Header(NamedTuple):
    """`kind` is MATLAB's class, or "double" for any class of numbers."""

    name: str
    shape: tuple[int, ...]
    kind: str


def is_version_5(start: bytes) -> bool:
    return start.startswith(b"MATLAB 5") or start[124:_FILE_HEADER] in (b"\0\1IM", b"\1\0MI")


def is_version_4(start: bytes) -> bool:
    return _v4_length(start) is not None


def headers(path: Path) -> list[Header]:
    size, found = path.stat().st_size, []
    with path.open("rb") as file:
        start = file.read(_FILE_HEADER)
        old, order = not is_version_5(start), "<" if start[-2:] == b"IM" else ">"
        end = 0 if old else _FILE_HEADER
        while end + 8 <= size:
            file.seek(end)
            data = file.read(_LONGEST_HEADER)
            if old:
                end += _v4_length(data) or size
                continue
            tag, length = struct.unpack_from(f"{order}II", data)
            if (end := end + 8 + length) <= size:
                plain = (
                    zlib.decompressobj().decompress(data[8:], _LONGEST_HEADER) if tag == _COMPRESSED else data
                )
                found.append(_v5_header(plain[8:], order))
    if end != size:
        raise damaged(path, f"it ends within a variable, after {size:,} bytes")
    # What has no name is the workspace in which MATLAB keeps its objects' data.
    return [Header(*x) for x in scipy.io.whosmat(path)] if old else [x for x in found if x.name]


def _v5_header(data: bytes, order: str) -> Header:
    fields = _fields(data, order)
    code = struct.unpack_from(f"{order}I", next(fields))[0] & 0xFF
    if code == _OPAQUE:
        name, _, kind = (next(fields).decode("latin1") for _ in range(3))
        return Header(name, (), kind)
    sizes = next(fields)
    shape = struct.unpack(f"{order}{len(sizes) // 4}i", sizes)
    return Header(next(fields).decode("latin1"), shape, _CLASSES.get(code, "double"))


def _fields(data: bytes, order: str) -> Iterator[bytes]:
    at = 0
    while True:
        tag, length = struct.unpack_from(f"{order}II", data, at)
        if tag >> 16:  # up to four bytes share the tag's eight
            yield data[at + 4 : at + 4 + (tag >> 16)]
            at += 8
        else:
            yield data[at + 8 : at + 8 + length]
            at += 8 + length + -length % 8


def _v4_length(data: bytes) -> int | None:
    """The bytes of the variable that `data` begins. Version 4 has no signature, but few bytes make a header."""
    for order, machine in (("<", 0), (">", 1)) if len(data) > _V4_HEADER else ():
        code, rows, cols, imaginary, letters = struct.unpack_from(f"{order}5I", data)
        precision, kind = divmod(code - 1000 * machine, 10)
        named = re.fullmatch(rb"[A-Za-z_]\w*\0", data[_V4_HEADER : _V4_HEADER + letters])
        if named and 0 <= precision < len(_V4_ITEM_SIZES) and kind <= 2 and imaginary <= 1:
            return _V4_HEADER + letters + rows * cols * _V4_ITEM_SIZES[precision] * (1 + imaginary)
    return None
