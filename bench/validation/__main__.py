"""The studies, under the names of their tables in docs/evidence."""

from functools import partial

from bench import pages
from bench.validation import (
    awkward,
    causes,
    cheung,
    combinations,
    composed,
    coverage,
    entrants,
    hidden,
    hyun,
    latent,
    li,
    options,
    programme,
    questions,
    real,
    screening,
    sparse,
    steps,
    witte,
)

STUDIES = {
    "cheung": cheung.as_printed,
    "cheung-2": cheung.table_2,
    "cheung-3": cheung.table_3,
    "cheung-4": cheung.table_4,
    "hyun-1": partial(hyun.table_2, 1),
    "hyun-2": partial(hyun.table_2, 2),
    "witte-1": witte.curves,
    "witte-2": witte.accuracies,
    "witte-quoted": witte.quoted,
    "screening": screening.study,
    "li-1": partial(li.study, "design", li.TABLE_1),
    "li-2": partial(li.study, "clusters", li.TABLE_2),
    **{f"joint-{n}": partial(latent.joint, n) for n in latent.JOINT_TABLE},
    "calibration": latent.calibration,
    "joint-entry": entrants.study,
    **{f"panel-{n}": partial(latent.panel, n) for n in latent.PANEL_TABLE},
    **{
        f"programme-{name}": getattr(programme, name)
        for name in "referral ideal validation guard actions features".split()
    },
    **{f"sparse-{name}": partial(sparse.coverage, name) for name in sparse.DESIGNS},
    "sparse-actions": sparse.actions,
    "sparse-mildness": sparse.mildness,
    "sparse-added": sparse.added,
    "sparse-categories": partial(steps.other, steps.sparse_categories),
    "steps": steps.table,
    "steps-exact": partial(steps.other, steps.exact_times),
    "steps-designs": partial(steps.other, steps.under_designs),
    "latent-designs": partial(steps.other, latent.under_designs),
    "awkward": partial(steps.several, awkward.STUDIES),
    "questions-nulls": questions.nulls,
    "questions-coverage": questions.coverage,
    "options": options.coverage,
    "proportional": options.proportional,
    "competing": causes.competing,
    "illness-death": causes.illness_death,
    "death-ignored": causes.death_ignored,
    "clearance": causes.clearance,
    "sparse-causes": causes.small_groups,
    "validate-causes": causes.validated,
    "states-coverage": hidden.coverage,
    "states-maxima": hidden.maxima,
    "states-programme": hidden.programme,
    "composed": composed.study,
    "invariance": combinations.invariance,
    "errors": combinations.errors,
    "real": real.table,
    "verdicts": awkward.verdicts,
    "coverage": partial(coverage.table, coverage.WALD),
    "coverage-bootstrap": partial(coverage.table, coverage.RESAMPLED),
    "coverage-predictions": partial(coverage.table, coverage.PREDICTIONS),
}

if __name__ == "__main__":
    homes = [
        "validation.md",
        "papers.md",
        "coverage.md",
        "programme.md",
        "states.md",
        "../guides/records.md",
    ]
    pages.main(homes, STUDIES)
