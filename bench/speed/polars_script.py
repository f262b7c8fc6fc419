"""The least that turns the tutorial's export into intervals: no checks, no account, one layout.

python polars_script.py visits.csv people.csv
"""

import sys

import polars as pl

ill = pl.col("result").is_in(["CIN3", "cancer"])
clear = pl.col("result").is_in(["negative", "CIN1", "CIN2"])
clear |= (pl.col("hpv") == "negative") & (pl.col("cytology") == "normal")
words = dict.fromkeys(["result", "hpv", "cytology", "region"], pl.Categorical)
visits = pl.scan_csv(sys.argv[1], schema_overrides={"date": pl.Date, **words})
people = visits.group_by("id").agg(
    pl.col("date").min(),
    pl.when(clear).then("date").max().alias("left"),
    pl.when(ill).then("date").min().alias("right"),
    pl.col("hpv", "cytology", "age", "region").first(),
)
left, right = ((pl.col(x) - pl.col("date")).dt.total_days() for x in ("left", "right"))
people.select(
    "id",
    pl.when(right <= 90).then(1).when(left.is_not_null()).then(0).alias("prevalent"),
    pl.when(right <= 90).then(0).otherwise(left.fill_null(0) / 365.25).alias("left"),
    pl.when(right <= 90).then(0).otherwise(right / 365.25).alias("right"),
    "hpv",
    "cytology",
    "age",
    "region",
).sort("id").collect().write_csv(sys.argv[2])
