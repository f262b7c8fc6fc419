"""Writing files whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# Suffixes by which other programs, and people, know a format.
_FORMATS = frozenset(
    ".csv .tsv .json .html .htm .xml .pdf .docx .png .svg .xlsx .xlsm .xls .ods .parquet .pq "
    ".feather .arrow .arrows .ipc .dta .sav .zsav .sas7bdat .xpt .rds .rda .rdata .pkl .pickle "
    ".joblib .npy .npz .h5 .db .sqlite .gz .bz2 .xz .zip .zst".split()
)


def require_format(path: str | os.PathLike[str], written: str, remedy: str) -> None:
    """Refuse a name that promises a format other than those `written`, which are suffixes."""
    suffix = Path(path).suffix.lower()
    if suffix in _FORMATS and suffix not in written.split():
        raise ValueError(f"Cannot write {path} as {suffix}. {remedy}")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which takes `path`'s place on success."""
    if Path(path).exists() and not Path(path).is_file():  # a device or a pipe, or a folder's error
        yield Path(path)
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot write {path}: it is read-only.")
    temporary = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        yield temporary
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
