"""The timings, under the names of their tables in docs/evidence/performance.md."""

from bench import pages
from bench.speed import (
    causes,
    cluster,
    designs,
    engine,
    job,
    kernels,
    latent,
    onset,
    options,
    profiles,
    rivals,
    scale,
    start,
    wide,
)

STUDIES = {
    "hardware": pages.hardware,
    "parametric": onset.parametric,
    "job": job.whole_job,
    "several": job.several_tables,
    "rivals-parametric": rivals.parametric,
    "rivals-cox": rivals.cox,
    "rivals-other": rivals.others,
    "engine": engine.kernel_shares,
    "unusual": engine.one_unusual_person,
    "spans": options.spans,
    "odds": options.odds,
    "npmle": onset.npmle,
    "logistic-cox": onset.logistic_cox,
    "screens": onset.screens,
    "screens-growth": onset.screens_growth,
    "piecewise": onset.piecewise,
    "piecewise-growth": onset.piecewise_growth,
    "two-causes": causes.two_causes,
    "illness-death": causes.illness_death,
    "latent": latent.races,
    "latent-growth": latent.growth,
    "records": onset.records,
    "rounds": onset.rounds,
    "designs": designs.tables,
    "replicates": designs.replicates,
    "wide": wide.wide,
    "floors": kernels.floors,
    "kernels": kernels.passes,
    "start": start.processes,
    "cluster": cluster.large_cohort,
    "cluster-visits": cluster.large_export,
    "rare-disease": scale.rare_disease,
    "growth": scale.growth,
    "profiles": profiles.shares,
}

if __name__ == "__main__":
    pages.main(["performance.md"], STUDIES)
