"""A checksum of every byte of an HDF5 file, in a line after its end, where readers do not look."""

import zlib
from pathlib import Path
from typing import BinaryIO

_MARK = b"\njaxspatial crc32 "
_LENGTH = len(_MARK) + 9
_HDF5 = b"\x89HDF\r\n\x1a\n"
_PIECE = 2**22


def _line(handle: BinaryIO, size: int) -> bytes:
    """The line for a file's first `size` bytes."""
    handle.seek(0)
    value = 0
    for start in range(0, size, _PIECE):
        value = zlib.crc32(handle.read(min(_PIECE, size - start)), value)
    return _MARK + b"%08x\n" % value


def _declared_size(header: bytes) -> int | None:
    """Where an HDF5 file's superblock says that it ends."""
    if len(header) < 48 or not header.startswith(_HDF5):
        return None
    place = {0: 40, 2: 28, 3: 28}.get(header[8])  # by the superblock's version
    return None if place is None else int.from_bytes(header[place : place + 8], "little")


def append_checksum(path: Path) -> None:
    """Add the line to a finished file."""
    with path.open("rb+") as handle:
        line = _line(handle, path.stat().st_size)
        handle.seek(0, 2)
        handle.write(line)


def is_damaged(path: Path) -> bool:
    """Whether a file has a checksum that it fails. Bytes past HDF5's end count as one."""
    size = path.stat().st_size
    with path.open("rb") as handle:
        declared = _declared_size(handle.read(48))
        handle.seek(max(size - _LENGTH, 0))
        last = handle.read()
        if not last.startswith(_MARK):
            return declared is not None and size > declared
        return last != _line(handle, size - _LENGTH)
