"""Compressed files, unpacked only as far as real data would go."""

import bz2
import gzip
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO

from pimix._errors import DataError

_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_ALWAYS, _MOST_FOLD = 500_000_000, 200  # bytes that any file may hold, and times its own size
_CHUNK = 1 << 24


def _require_modest(unpacked: int, packed: int, path: Path) -> None:
    if unpacked > max(_ALWAYS, _MOST_FOLD * packed):
        raise DataError(
            f"{path} unpacks to over {_ALWAYS // 10**6} MB and over {_MOST_FOLD} times its size, "
            "which is the limit. If it is sound, unpack it first."
        )


def require_modest_archive(file: Path | BinaryIO, path: Path) -> None:
    """Refuse a zip archive, such as a workbook, whose members are out of all proportion."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    _require_modest(sum(x.file_size for x in members), sum(x.compress_size for x in members), path)


def chunks(file: BinaryIO, path: Path) -> Iterator[bytes] | None:
    """Return the pieces of what a compressed stream holds, or None if it is not one."""
    packed = file.seek(0, os.SEEK_END)
    file.seek(0)
    start = file.read(10)
    file.seek(0)

    def pieces(stream: IO[bytes]) -> Iterator[bytes]:
        total = 0
        with stream:
            while chunk := stream.read(_CHUNK):
                _require_modest(total := total + len(chunk), packed, path)
                yield chunk

    known = (opener for magic, opener in _OPENERS.items() if re.match(magic, start))
    return next((pieces(opener(file)) for opener in known), None)


def unpacked(file: BinaryIO, path: Path) -> bytes | None:
    """Return what a compressed file holds, or None if it is not one."""
    if (pieces := chunks(file, path)) is not None:
        return b"".join(pieces)
    is_zip = file.read(4) == b"PK\x03\x04"
    file.seek(0)
    if not is_zip:
        return None
    require_modest_archive(file, path)
    with zipfile.ZipFile(file) as archive:
        files = [
            name for name in archive.namelist() if not name.startswith("__") and name[-1] != "/"
        ]
        if len(files) != 1:
            raise DataError(f"{path} is an archive of several files. Unpack it, or name it .xlsx.")
        return archive.read(files[0])
