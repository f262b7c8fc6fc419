"""Reading a user's file."""

import os
from pathlib import Path

import pandas as pd

from pimix._errors import DataError


def read(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a comma- or tab-separated file with a header row.

    Parameters
    ----------
    path
        A local file. A name that ends in ``.tsv`` is read as tab-separated.

    Examples
    --------
    >>> pimix.simulate.cheung(100, seed=1).to_csv("cohort.csv", index=False)
    >>> pimix.read("cohort.csv").shape
    (100, 5)
    """
    file = Path(path)
    try:
        return pd.read_csv(
            file,
            sep="\t" if ".tsv" in file.suffixes else ",",
            low_memory=False,
        )
    except (UnicodeError, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise DataError(f"{file} is not a UTF-8 CSV file with a header row: {error}") from None
