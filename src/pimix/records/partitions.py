"""An export that is too large for one machine: each person's rows go to one partition."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, collected, warn
from pimix._types import Data
from pimix.files.arrow import from_arrow, parquet_folder
from pimix.files.roles import used
from pimix.formulas.uses import Uses
from pimix.frames.columns import column, find
from pimix.frames.sources import as_frame, is_partitioned
from pimix.records.covariates import describes_people
from pimix.records.enrolment import bounds_of
from pimix.records.examination import Examinations
from pimix.records.reduction import Reduced, reduce_visits
from pimix.records.request import Request
from pimix.records.tables import Kind, Table

_KEY, _PLACE = "__partition", "__place"
_SAMPLE = 20_000  # distinct dates that all partitions see
_ROWS = 400_000  # of a folder in one partition, as far as its row groups allow


def _dask() -> Any:
    try:
        return import_module("dask.dataframe")
    except ImportError:
        raise ModuleNotFoundError(
            "A folder of visits is reduced through Dask. In the clone: pip install '.[dask]'. "
            "If it fits in memory, pass pimix.read(folder)."
        ) from None


def _read(pieces: list[Any], schema: Any, names: list[str]) -> pd.DataFrame:
    import pyarrow as pa

    table = pa.concat_tables([x.to_table(schema=schema, columns=names) for x in pieces])
    return from_arrow(table.replace_schema_metadata(), nullable=True)


def _as_partitioned(data: Data, uses: Uses) -> Any:
    """Return any table as a Dask DataFrame of the columns that are used."""
    if isinstance(data, str | Path) and Path(data).is_dir():
        folder = parquet_folder(Path(data))
        names = [x for x in folder.schema.names if not x.startswith("__index_level_")]
        names = used(uses, names) or names
        groups: list[list[Any]] = [[]]
        rows = 0
        for piece in (
            x
            for file in folder.get_fragments()
            for x in file.split_by_row_group(schema=folder.schema)
        ):
            size = piece.row_groups[0].num_rows
            if rows and rows + size > _ROWS:
                groups, rows = [*groups, []], 0
            groups[-1].append(piece)
            rows += size
        if not groups[0]:
            raise DataError("The table of visits is empty.")
        meta = from_arrow(folder.schema.empty_table().select(names).replace_schema_metadata(), True)
        return _dask().from_map(
            _read, groups, schema=folder.schema, names=names, meta=meta, enforce_metadata=False
        )
    if not is_partitioned(data):
        data = _dask().from_pandas(as_frame(data, uses).reset_index(drop=True), 1)
    return data[used(uses, list(data.columns)) or list(data.columns)]


def _keyed(frame: pd.DataFrame, id: str, partition_info: Any = None) -> pd.DataFrame:
    """Add each row's place, and a key that is the same for ids that may be one person's."""
    codes, ids = pd.factorize(column(frame, id))
    plain = np.asarray(ids)
    if plain.dtype.kind in "iuf":
        keys = pd.util.hash_array(plain.astype(float))
    else:
        text = pd.Series(plain).astype(str).str.lower().str.replace(r"\s", "", regex=True)
        digits = text.str.fullmatch(r"-?\d+(\.\d*)?").to_numpy(bool)
        keys = pd.util.hash_array(text.to_numpy(object))
        keys[digits] = pd.util.hash_array(text[digits].to_numpy(float))
    first = (partition_info or {"number": 0})["number"] << 36
    added = {_KEY: np.append(keys, np.uint64(0))[codes], _PLACE: first + np.arange(len(frame))}
    return frame.assign(**added)


def _by_person(table: Any, id: str, count: int) -> list[Any]:
    keyed = table.map_partitions(_keyed, id, meta=_keyed(table._meta, id), enforce_metadata=False)
    return list(keyed.shuffle(_KEY, npartitions=count, force=True).to_delayed())


def _in_order(part: pd.DataFrame) -> pd.DataFrame:
    return part.take(np.argsort(part[_PLACE].to_numpy())).drop(columns=[_KEY, _PLACE])


def _distinct(frame: pd.DataFrame, names: list[str], result: str, most: int) -> dict[str, Any]:
    """Return all the results, and some of the dates, that a partition holds."""
    found = {}
    for name in (x for x in names if find(frame, x) is not None):
        values = pd.Series(np.asarray(column(frame, name).dropna().unique()))
        found[name] = values if name == result else values[:: 1 + len(values) // most]
    return found


def _constants(asked: Request, part: pd.DataFrame) -> set[str] | None:
    if not len(frame := _in_order(part)):
        return None
    with collected():
        visits = asked.visits(frame)[0]
    return {x for x in frame.columns if describes_people(visits, x)}


def _long_tests(table: Table, part: pd.DataFrame) -> dict[str, bool]:
    return replace(table, frame=part).long_tests()


def _with_the_whole(table: Table, whole: Any) -> Table:
    """Tell a table's request what all its partitions hold, so that each is read alike."""
    dask, asked, parts = import_module("dask"), table.asked, whole.to_delayed()
    names = [*asked.clocks, *[asked.result] * (table.kind == "visits")]
    names = bounds_of(table.frame) if table.kind == "enrolment" else names
    names = [x for x in names if find(table.frame, x) is not None]
    most = max(_SAMPLE // len(parts), 400)
    seen = dask.compute(*(dask.delayed(_distinct)(x, names, asked.result, most) for x in parts))
    elsewhere = {name: pd.concat([x[name] for x in seen]).drop_duplicates() for name in names}
    tests: dict[str, bool] = {}
    if table.is_long:
        for own in dask.compute(*(dask.delayed(partial(_long_tests, table))(x) for x in parts)):
            tests |= {name: tests.get(name, True) and x for name, x in own.items()}
    return replace(table, asked=replace(asked, elsewhere=elsewhere, long_tests=tests))


def _reduced(tables: Sequence[Table], *parts: pd.DataFrame) -> tuple[Any, Any]:
    pairs = zip(tables, parts, strict=True)
    with collected() as warnings:
        found = reduce_visits([replace(table, frame=_in_order(part)) for table, part in pairs])
    return found.table, (found._replace(table=found.table[:0]), warnings)


def _typed(table: pd.DataFrame, meta: pd.DataFrame) -> pd.DataFrame:
    plain = {
        k: kind for k, kind in meta.dtypes.items() if not isinstance(kind, pd.CategoricalDtype)
    }
    return table.astype(plain)


def reduce_partitions(
    asked: Request, given: Sequence[tuple[Kind, Data]]
) -> tuple[Request, Reduced]:
    """Reduce each partition where it lies. The table stays there, and the account comes back."""
    frames, dask = _dask(), import_module("dask")
    wholes = [_as_partitioned(x, asked.uses(kind=kind)) for kind, x in given]
    tables = [Table.of(kind, x._meta, asked) for (kind, _), x in zip(given, wholes, strict=True)]
    for name in (tables[0].asked.id, tables[0].asked.time, asked.result):
        column(tables[0].frame, name)
    tables = list(map(_with_the_whole, tables, wholes))
    asked, count = tables[0].asked, max(x.npartitions for x in wholes)
    parts, *others = (_by_person(x, y.asked.id, count) for x, y in zip(wholes, tables, strict=True))
    if not asked.starts_at_first_visit or asked.screens or asked.others:
        parts = list(dask.persist(*parts))
        own = dask.compute(*(dask.delayed(partial(_constants, asked))(x) for x in parts))
        constant = set.intersection(*[x for x in own if x is not None] or [set()])
        tables[0] = replace(tables[0], asked=replace(asked, constant=frozenset(constant)))
    groups = zip(parts, *others, strict=True)
    done = dask.persist(*(dask.delayed(partial(_reduced, tables))(*group) for group in groups))
    accounts, warnings = zip(*dask.compute(*(x[1] for x in done)), strict=True)
    kinds = {re.sub(r"[\d,]+|\(.*\)|'.*'", "", text): text for own in warnings for text in own}
    for text in kinds.values():
        warn(
            text + " That is in one partition, and others may be alike." * (count > 1), DataWarning
        )
    counts: Counter[str] = Counter()
    for account in accounts:
        counts.update(account.counts)
    filled = [x for x in accounts if x.counts["people"]] or list(accounts[:1])
    meta = pd.concat([x.table for x in filled])
    results = [dask.delayed(_typed)(x[0], meta) for x in done]
    table = frames.from_delayed(results, meta, verify_meta=False)
    lost = pd.concat([x.excluded for x in accounts if len(x.excluded)] or [accounts[0].excluded])
    lost = lost.sort_values(asked.id, ignore_index=True)
    examinations = Examinations.total(x.examinations for x in accounts)
    return asked, Reduced(table, dict(counts), lost, filled[0].is_date, examinations)
