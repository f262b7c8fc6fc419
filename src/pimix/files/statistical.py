"""SAS, Stata and SPSS files, whose display formats say which numbers are dates."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pimix.files.delimited import warn_of_code_page
from pimix.files.meanings import as_typed, remember
from pimix.files.source import Source

# Whole names, then a width: users give their own formats names such as DTHCAUS and YEARGRP.
_SAS_TIMES = (
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|EURDFDT)[\d.]*$"
)
_SAS_DAYS = (
    r"(DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|YYMON|MONYY|MONTH|MONNAME|QTRR?"
    r"|(WEEK|WORD)DAT[EX]|WEEKDAY|WEEK[UVW]|DOWNAME|JULIAN|JULDAY|YEAR|([BE]|IS)8601DA"
    r"|NLDATE[A-Z]*|EURDF[A-Z]+)[\d.]*$"
)
# A format, the day from which it counts, and the NumPy unit that it counts with their number.
_CLOCKS: dict[str, list[tuple[str, str, str, float]]] = {
    "sas": [(_SAS_TIMES, "1960-01-01", "s", 1), (_SAS_DAYS, "1960-01-01", "D", 1)],
    "spss": [(r"[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS", "1582-10-14", "s", 1)],
    "stata": [
        (r"%-?t?d", "1960-01-01", "D", 1),
        (r"%-?t[cC]", "1960-01-01", "ms", 1),
        (r"%-?tw", "1960-01-01", "W", 1),
        (r"%-?tm", "1960-01", "M", 1),
        (r"%-?tq", "1960-01", "M", 3),
        (r"%-?th", "1960-01", "M", 6),
    ],
}
_READERS = {
    ".sas7bdat": ("read_sas7bdat", "sas"),
    ".xpt": ("read_xport", "sas"),
    ".dta": ("read_dta", "stata"),
    ".sav": ("read_sav", "spss"),
    ".zsav": ("read_sav", "spss"),
}


def as_dates(counts: Any, origin: str, unit: str) -> Any:
    """Return counts of a unit since a day as times, which are missing where a count is."""
    counts = np.asarray(counts, dtype=float)
    known = np.isfinite(counts)
    steps = np.floor(np.where(known, counts, 0)).astype(np.int64)
    start: Any = np.datetime64(origin)
    if unit == "W":  # Stata's weeks start again each year, which has 52
        start, steps = start.astype("datetime64[Y]") + steps // 52, steps % 52
        start = start.astype("datetime64[D]")
    dates = (start + steps.astype(f"timedelta64[{unit}]")).astype("datetime64[s]")
    return np.where(known, dates, np.datetime64("NaT", "s"))


def read_statistical(source: Source) -> pd.DataFrame:
    """Read stored values. A coded 1 stays 1, with its label beside it."""
    import pyreadstat

    function, family = _READERS[source.path.suffix.lower()]

    def read(encoding: str | None) -> Any:
        reader = getattr(pyreadstat, function)
        return reader(str(source.path), encoding=encoding, disable_datetime_conversion=True)

    frame: pd.DataFrame
    try:
        frame, about = read(source.encoding)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if source.encoding or not (isinstance(error, UnicodeError) or "encoding" in str(error)):
            raise
        frame, about = read("cp1252")
        warn_of_code_page(source.path)
    columns = {}
    for name in frame.columns:
        values, shown = frame[name], about.original_variable_types.get(name) or ""
        if about.readstat_variable_types[name] == "string":
            values = values.mask(values == "")  # these formats have no other missing text
        else:
            values = pd.to_numeric(values)  # integers beside a missing value come as objects
            if about.readstat_variable_types[name] == "float":
                values = pd.Series(as_typed(values.to_numpy(np.float32)))
            for pattern, origin, unit, size in _CLOCKS[family]:
                if re.match(pattern, shown if family == "stata" else shown.upper()):
                    values = pd.Series(as_dates(values * size, origin, unit))
                    break
        columns[name] = values
    frame = pd.DataFrame(columns, copy=False)
    for name, labels in about.variable_value_labels.items():
        remember(frame, name, labels)
    return frame
