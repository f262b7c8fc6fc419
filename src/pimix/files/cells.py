"""A column of text as the numbers, flags or labels that it stands for."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pimix._errors import DataError, DataWarning, listing, warn
from pimix.files import doubts
from pimix.files.roles import Role
from pimix.files.text import MISSING, decimal_mark, is_rounded, number, tidy, unguarded

_MOST_LABELS = 50  # among more, two spellings may well be two things
_TRUTH = {x: x[0] in "Tt" for x in "TRUE True true FALSE False false".split()}
_UNTIDY = r"^[ ']| $|  |[^ -~]"


class Marks(NamedTuple):
    """The decimal mark that the user named, and the one that the file mostly has."""

    named: str | None = None
    usual: str | None = None
    delimiter: str | None = None


class CodedText(NamedTuple):
    """The distinct texts of a column, and each row's place among them or -1."""

    found: Any
    codes: Any

    @classmethod
    def of(cls, text: Any) -> "CodedText":
        """Take them from Arrow's own coding."""
        text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
        codes = pc.fill_null(text.indices, -1) if text.null_count else text.indices
        found = with_nulls(text.dictionary.cast(pa.large_string()))
        codes = codes.to_numpy().astype(np.min_scalar_type(-len(found) - 1))
        if found.null_count:
            given = np.append(found.is_valid().to_numpy(False), False)
            codes = np.where(given, np.cumsum(given) - 1, -1).astype(codes.dtype)[codes]
        return cls(found.drop_null(), codes)

    @classmethod
    def joined(cls, parts: list["CodedText"]) -> "CodedText":
        """Lay parts end to end."""
        found, places = cls.of(pc.dictionary_encode(pa.concat_arrays([x.found for x in parts])))
        own = np.split(places, np.cumsum([len(x.found) for x in parts[:-1]], dtype=int))
        gap = np.array([-1], places.dtype)
        codes = [np.append(a, gap).take(b.codes) for a, b in zip(own, parts, strict=True)]
        return cls(found, np.concatenate(codes))


def interpret(
    text: Any, name: str, role: Role, marks: Marks, compact: bool = False
) -> "pd.Series[Any]":
    """Return an Arrow column of text as numbers if it all is, and otherwise as tidy labels.

    The text may be `CodedText`, or be plain integers already. If `compact`, labels are categories.
    """
    if not (is_coded := isinstance(text, CodedText)) and pa.types.is_integer(text.type):
        is_small = compact and role is Role.ID and not text.null_count
        narrow = cast(text, pa.int32()) if is_small else None
        return _integers(text if narrow is None else narrow)
    if role is not Role.UNUSED and _are_not_numbers(text, name, role, marks):
        role = Role.TEXT
    role = Role.VALUE if role in (Role.UNUSED, Role.NUMBER) else role
    has_points = (marks.named or marks.usual) != "," and role is not Role.TEXT
    if not is_coded and has_points and (plain := _plain(text, role)) is not None:
        return plain
    found, codes = text if is_coded else CodedText.of(pc.dictionary_encode(text))
    if is_coded and has_points:
        gap = [pa.nulls(1, found.type)] * bool(codes.min(initial=0) < 0)
        if (plain := _plain(pa.chunked_array([found, *gap]), role)) is not None:
            if role is Role.COPIED:
                return _labels(pa.array(plain.convert_dtypes()), codes, compact=True)
            return pd.Series(
                plain.to_numpy()[codes] if plain.dtype != "Int64" else plain.array[codes],
                copy=False,
            )
    is_tidy = not pc.any(pc.match_substring_regex(found, _UNTIDY)).as_py()
    if is_tidy and len(found) > _MOST_LABELS and not all(map(_is_number, found[:50].to_pylist())):
        return _labels(found, codes, compact and is_coded)
    texts = found.to_pylist() if is_tidy else [tidy(x) for x in found.to_pylist()]
    given = [x for x in texts if x not in MISSING]
    if given and set(given) <= set(_TRUTH) and role is not Role.TEXT:
        flags = np.array([*map(_TRUTH.get, texts), None], dtype=object)[codes]
        return pd.Series(flags).infer_objects()
    if role is not Role.TEXT and all(map(_is_number, texts)):
        if role.is_text and not is_plain(given, marks.named or marks.usual):
            return _as_written(texts, codes)
        if (values := as_numbers(texts, name, marks)) is not None:
            if role is Role.UNKNOWN:
                _warn_of_merged(texts, values, name)
            if isinstance(values, np.ndarray) and (codes >= 0).all() and _are_whole(texts):
                return pd.Series(values[codes].astype(np.int64))
            return pd.Series(values[codes])
    labels = [None if x in MISSING else unguarded(x) for x in texts]
    if role is not Role.ID and len(texts) <= min(_MOST_LABELS, len(codes) // 3):
        labels = _in_one_case(labels, codes, name)
    return _labels(pa.array(labels, pa.large_string()), codes, compact and is_coded)


def _are_not_numbers(text: Any, name: str, role: Role, marks: Marks) -> bool:
    """Say whether cells that look like numbers are months, and warn of any that remain in doubt."""
    cells = text.found if isinstance(text, CodedText) else text
    if not (role.is_text or marks.named or marks.usual):
        doubts.warn_of_thousands(cells, name, marks.delimiter)
    if role not in (Role.VALUE, Role.NUMBER):
        doubts.warn_of_lost_digits(cells, name)
    return role in (Role.UNKNOWN, Role.VALUE) and doubts.are_months(cells, name)


def _labels(found: Any, codes: Any, compact: bool) -> "pd.Series[Any]":
    if not compact:
        return pd.Series(found.take(pa.array(codes, mask=codes < 0)).to_pandas())
    place, categories = pd.factorize(found.to_pandas(integer_object_nulls=True), sort=True)
    codes = np.append(place, -1).astype(codes.dtype)[codes]
    return pd.Series(pd.Categorical.from_codes(codes, categories, validate=False))


def _integers(whole: Any) -> "pd.Series[Any]":
    extremes = [abs(x or 0) for x in pc.min_max(whole).as_py().values()]
    if whole.null_count and max(extremes) >= 2**53:
        return pd.Series(whole.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get))
    return pd.Series(whole.to_pandas())


def _is_number(text: str) -> bool:
    return number(text, ".") is not None or number(text, ",") is not None


def _are_whole(texts: list[str]) -> bool:
    return all(re.fullmatch(r"[+-]?\d{1,15}", text) for text in texts)


def with_nulls(text: Any) -> Any:
    """Return text in which each way to write a missing value is a null."""
    missing = pc.is_in(text, pa.array(MISSING, text.type))
    return pc.if_else(missing, None, text) if pc.any(missing).as_py() else text


def cast(text: Any, kind: Any) -> Any:
    """Return text as numbers of some kind, or None if any is not one."""
    try:
        pc.cast(text[:1000], kind)  # words fail at once
        return pc.cast(text, kind)
    except pa.ArrowInvalid:
        return None


def _plain(text: Any, role: Role) -> "pd.Series[Any] | None":
    """Return a column that Arrow reads as numbers, unless their spelling may matter."""
    if (whole := cast(text, pa.int64())) is not None:
        padded = text.filter(pc.starts_with(text, "0"))
        if pc.any(pc.match_substring_regex(padded, "[xX]" if role is Role.VALUE else "..")).as_py():
            return None
        return _integers(whole)
    if role.is_text or (real := cast(text, pa.float64())) is None:
        return None
    if is_rounded(values := real.to_numpy(zero_copy_only=False)):
        return None
    if role is Role.UNKNOWN:  # of two spellings of one number, one has a zero to spare
        spare = pc.or_(pc.ends_with(text, "0"), pc.match_substring_regex(text, r"^0\d"))
        alike = pc.unique(text.filter(pc.is_in(real, pc.unique(real.filter(spare)))))
        if len(alike) > len(pc.unique(pc.cast(alike, pa.float64()))):
            return None
    return pd.Series(values, copy=True)


def is_plain(texts: list[str], decimal: str | None = None) -> bool:
    """Say whether numbers are written as a program would print them, with one spelling each."""
    texts = [x.replace(",", ".") for x in texts] if decimal == "," else texts
    pattern = r"-?(0|[1-9]\d*)(\.(0|\d*[1-9]))?"
    if not all(re.fullmatch(pattern, x) and (len(x) < 17 or "." not in x) for x in texts):
        return False
    return len({x.removesuffix(".0") for x in texts}) == len(set(texts))


def _as_written(texts: list[str], codes: Any) -> "pd.Series[Any]":
    """Return codes as categories that keep their text, in the order of their values."""
    kept = sorted(set(texts) - set(MISSING), key=lambda x: (number(x) or number(x, ",") or 0, x))
    categories = pd.Index(kept)
    place = np.append(categories.get_indexer(pd.Index(texts)), -1)
    return pd.Series(pd.Categorical.from_codes(place[codes], categories))


def as_numbers(texts: list[str], name: str, marks: Marks) -> Any:
    """Return the numbers written and then a missing one, with no digit of a whole number lost."""
    if all(text.isdecimal() or text in MISSING for text in texts):
        whole = [int(text) if text.isdecimal() else None for text in texts]
        if (largest := max(filter(None, whole), default=0)) >= 2**63:
            return np.array([*(None if x in MISSING else x for x in texts), None], dtype=object)
        array = pd.array([*whole, None], dtype="Int64")
        return array if largest >= 2**53 else array.to_numpy(float, na_value=np.nan)
    own = marks.named or decimal_mark(texts)
    mark = own or marks.usual or "."
    other = "." if mark == "," else ","
    doubtful = [x for x in texts if other in x and x not in MISSING and x[0] != "."]
    if doubtful and not own:
        raise DataError(
            f"Column {name!r} has {doubtful[0]!r}, where {other!r} may mark decimals or "
            "thousands. Say which with --decimal , or --decimal . (decimal= in Python)."
        )
    values = [number(text, mark) for text in texts]
    if None in values:
        return None
    if not marks.named and (own, marks.usual) == (",", "."):  # such as the HPV types 16,18
        warn(
            f"Column {name!r} has {next(x for x in texts if ',' in x)!r}, read with a decimal "
            "comma that the rest of the file does not use. If it is a code, say "
            f"{doubts.declaration(name, 'text')}, or write C() around it in a formula.",
            DataWarning,
        )
    return np.array([*values, np.nan], dtype=float)


def _warn_of_merged(texts: list[str], values: Any, name: str) -> None:
    first: dict[tuple[Any, bool], str] = {}  # 2 and 2.0 are no codes
    if merged := [
        f"{text!r} as {first[key]!r}"
        for text, value in zip(texts, values, strict=False)
        if not pd.isna(value)
        and re.fullmatch(r"[\d.]+", text)
        and first.setdefault(key := (value, "." in text), text) != text
    ]:
        warn(
            f"In column {name!r}, read {listing(merged)}: they are one number. If they are codes, "
            "name the column in labels= of pimix.read.",
            DataWarning,
        )


def _in_one_case(labels: list[str | None], codes: Any, name: str) -> list[str | None]:
    """Give labels that differ only in case their commonest spelling."""
    spelling: dict[str, str] = {}
    for j in np.argsort(-np.bincount(codes + 1, minlength=len(labels) + 1)[1:], kind="stable"):
        if (label := labels[j]) is not None:
            spelling.setdefault(label.casefold(), label)
    usual = [None if x is None else spelling[x.casefold()] for x in labels]
    if merged := {f"{a!r} as {b!r}" for a, b in zip(labels, usual, strict=True) if a != b}:
        warn(f"In column {name!r}, read {listing(sorted(merged))}.", DataWarning)
    return usual
