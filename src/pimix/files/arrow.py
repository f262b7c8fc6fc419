"""Parquet and Arrow, whose columns keep their types."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from pimix._errors import DataWarning, warn
from pimix.files.roles import used
from pimix.files.source import Source

_INT96_UNIT = "us"  # of Spark's and Hive's times. In nanoseconds, 9999-12-31 wraps round to 1816.
_NULLABLE: list[Any] = [
    pd.api.types.pandas_dtype(name)
    for name in ["boolean", *(f"{u}Int{bits}" for u in ("", "U") for bits in (8, 16, 32, 64))]
]


def from_arrow(table: Any, nullable: bool = False) -> pd.DataFrame:
    """Return an Arrow table as a DataFrame. Long integers keep their digits beside a null.

    If `nullable`, the types of integers and flags do not depend on whether any is missing.
    """
    import pyarrow.compute as pc

    for j, field in enumerate(table.schema):
        if pa.types.is_decimal(field.type):  # as databases write every number
            text = table[j].cast(pa.string())
            try:
                table = table.set_column(j, field.name, text.cast(pa.int64()))
            except pa.ArrowInvalid:
                kind = pa.float64() if field.type.scale else pa.string()
                table = table.set_column(j, field.name, text.cast(kind))
        elif pa.types.is_dictionary(field.type) and pa.types.is_unsigned_integer(
            field.type.index_type
        ):  # as Polars has them, and older releases of Arrow cannot give to pandas
            kind = pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered)
            table = table.set_column(j, field.with_type(kind), table[j].cast(kind))
        elif pa.types.is_binary(field.type) or pa.types.is_large_binary(field.type):
            with suppress(pa.ArrowInvalid):  # Impala and others do not mark their text as such
                table = table.set_column(j, field.name, table[j].cast(pa.large_string()))
    kinds = {pa.from_numpy_dtype(x.numpy_dtype): x for x in _NULLABLE if nullable}
    frame: pd.DataFrame = table.to_pandas(date_as_object=False, types_mapper=kinds.get)
    for name, values in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(values.type) and values.null_count and name in frame.columns:
            extremes = [abs(x or 0) for x in pc.min_max(values).as_py().values()]
            if max(extremes) >= 2**53:
                frame[name] = pd.array(values.to_pylist())
    for field in table.schema:  # Polars sorts a Categorical by its text, but stores it as it came
        is_sorted = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
        if is_sorted and pa.types.is_dictionary(field.type):
            found = frame[field.name].cat
            frame[field.name] = found.reorder_categories(sorted(found.categories))
    return frame


def read_parquet(source: Source) -> pd.DataFrame:
    """Read a file, or a folder of them whose subfolders may be named column=value."""
    import pyarrow.parquet as pq

    if source.path.is_dir():
        folder = parquet_folder(source.path)
        return from_arrow(folder.to_table(columns=used(source.roles, folder.schema.names)))
    with pq.ParquetFile(source.path, coerce_int96_timestamp_unit=_INT96_UNIT) as single:
        names = used(source.roles, single.schema_arrow.names)
        return from_arrow(single.read(names, use_pandas_metadata=True))


def parquet_folder(path: Path) -> Any:
    """Return a folder's files as one Arrow dataset."""
    import pyarrow.dataset as ds

    if (path / "_delta_log").is_dir():
        warn(
            f"{path} is a Delta table. All its files are read, so rows that were replaced "
            "or deleted may come back. Export it as plain Parquet.",
            DataWarning,
        )
    files = [
        file
        for file in path.rglob("*")
        if file.is_file() and not any(x[0] in "._" for x in file.relative_to(path).parts)
    ]
    if not files:
        raise ValueError("the folder holds no Parquet files.")
    files.sort(key=lambda x: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(x)))
    form = ds.ParquetFileFormat(coerce_int96_timestamp_unit=_INT96_UNIT)
    schemas = [ds.dataset(str(file), format=form).schema for file in files]
    keys = _partition_keys([x.relative_to(path).parts[:-1] for x in files], schemas[0])
    return ds.dataset(
        [str(file) for file in files],
        pa.unify_schemas([*schemas, keys], promote_options="permissive"),
        form,
        partitioning=ds.partitioning(keys, flavor="hive"),
        partition_base_dir=str(path),
    )


def _partition_keys(folders: list[tuple[str, ...]], stored: Any) -> Any:
    """Return the types of the columns that only the folders' names hold."""
    values: dict[str, set[str]] = {}
    for key, _, value in (name.partition("=") for row in folders for name in row if "=" in name):
        values.setdefault(key, set()).update({unquote(value)} - {"__HIVE_DEFAULT_PARTITION__"})
    written = {
        x["name"]: x["pandas_type"] for x in (stored.pandas_metadata or {}).get("columns", [])
    }

    def kind(key: str) -> Any:
        if key in stored.names:
            return stored.field(key).type
        if written.get(key) not in ("unicode", "object"):
            for pattern, found in [
                (r"-?(0|[1-9]\d{0,17})", pa.int64()),
                (r"-?(0|[1-9]\d*)(\.(0|\d*[1-9]))?", pa.float64()),
                (r"[Tt]rue|[Ff]alse", pa.bool_()),
            ]:
                if all(re.fullmatch(pattern, value) for value in values[key]):
                    return found
        return pa.string()

    return pa.schema({key: kind(key) for key in values})


def read_arrow(source: Source) -> pd.DataFrame:
    """Read a Feather file or an Arrow stream."""
    from pyarrow import feather

    with source.path.open("rb") as file:
        magic = file.read(4)
    if magic == b"\xff" * 4:
        return from_arrow(pa.ipc.open_stream(source.path.read_bytes()).read_all())
    if magic == b"FEA1":
        return from_arrow(feather.read_table(source.path))
    with pa.OSFile(str(source.path)) as file:
        return from_arrow(pa.ipc.open_file(file).read_all())
