"""A fit's file: its envelope, its checksum, and the choice of reader."""

import hashlib
import json
import os
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

from pimix._errors import DataError
from pimix._files import replacing, require_format
from pimix.saving import version1
from pimix.saving.schema import VERSION
from pimix.saving.values import decode, encode

FORMAT = "pimix fit"
Record = TypeVar("Record")

_READERS: dict[int, Callable[[Any], Any]] = {
    1: lambda content: decode(version1.upgraded(content)),
    2: decode,
}


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write(fit: object, path: str | os.PathLike[str]) -> None:
    """Write a record, replacing any file at `path` only once the new one is whole."""
    require_format(path, ".json", "A fit is saved as JSON: end its name in .json.")
    content = encode(fit)
    document = {
        "format": FORMAT,
        "format_version": VERSION,
        "written_by": f"pimix {metadata.version('pimix')}",
        "sha256": _checksum(content),
        "fit": content,
    }
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(document, allow_nan=False) + "\n", encoding="utf-8")


def read(path: str | os.PathLike[str], expected: type[Record]) -> Record:
    """Read a record of the expected type."""
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not a saved pimix fit, or is damaged: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved pimix fit. Write one with save() or --save.")
    version = document.get("format_version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade pimix."
        )
    if version not in range(1, VERSION + 1) or document.get("sha256") != _checksum(
        document.get("fit")
    ):
        raise DataError(f"{path} is damaged or was edited: its checksum or version is wrong.")
    try:
        record = _READERS[document["format_version"]](document["fit"])
    except DataError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise DataError(
            f"{path} holds something that this release does not know ({error}). It was written "
            f"by {document.get('written_by')}: upgrade pimix if that is newer."
        ) from None
    if not isinstance(record, expected):
        raise DataError(f"{path} is damaged: it holds no fit.")
    return record
