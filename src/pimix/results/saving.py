"""Fits as versioned JSON.

A record is a JSON object whose "type" is a key of `_record_types`, and whose other members are
that class's fields. Those names are the file format: any change to them needs a new version, and a
migration unless it only adds fields with defaults. Version 1 lacks only fields that have defaults.
"""

import hashlib
import json
import math
import os
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pimix._errors import DataError
from pimix._files import replacing
from pimix.formulas.syntax import variables
from pimix.formulas.terms import Terms

FORMAT, VERSION = "pimix fit", 2
Record = TypeVar("Record")

_RECORDS = {
    "_errors": "Note",
    "data.cohort": "Cohort Covariates",
    "data.digest": "Cells",
    "formulas.terms": "Terms",
    "formulas.matrix": "Coded Matrix",
    "data.outcomes": "Intervals Onsets RightCensored",
    "data.processes": "Counts",
    "data.screens": "Histories Screens",
    "data.selection": "Formulas Variables",
    "models.curve": "Precision",
    "models.latent.effects": "Effect Structure",
    "models.latent.estimation": "LatentCurve",
    "models.latent.layout": "Layout",
    "models.mixture.families": "ParametricCurve",
    "models.mixture.parametric": "Parametric",
    "models.mixture.spline": "Spline SplineCurve",
    "models.piecewise.likelihood": "Piecewise",
    "models.piecewise.rates": "PiecewiseCurve",
    "models.predictors": "Predictors Scaling",
    "models.profile": "Profile",
    "models.reference": "Reference",
    "models.screens.accuracy": "ScreenedCurve Test",
    "models.screens.npmle": "ScreenedNpmle",
    "models.screens.regression": "ScreenedRegression",
    "models.step.baselines": "CoxCurve Steps",
    "models.step.distribution": "StepCurve",
    "models.step.errors": "BaselineErrors",
    "models.step.npmle": "Npmle",
    "models.step.semiparametric": "Semiparametric",
    "models.thin": "Thin",
    "results.fit": "Fit",
    "results.joint": "JointFit",
    "results.panel": "PanelFit",
    "results.piecewise": "PiecewiseFit",
    "sampling.case_cohort": "CaseCohort",
    "sampling.estimated": "EstimatedWeights",
    "sampling.frequency": "Frequency",
    "sampling.recipe": "Recipe",
    "sampling.survey": "Survey",
    "sampling.two_phase": "TwoPhase",
}
_ARRAY_TYPES = {"f": np.float64, "i": np.intp, "b": np.bool_}


@cache
def _record_types() -> dict[str, type]:
    """Return the only classes that a file can call into being."""
    return {
        name: getattr(import_module(f"pimix.{module}"), name)
        for module, names in _RECORDS.items()
        for name in names.split()
    }


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in _ARRAY_TYPES:
        flat = value.ravel().tolist()
        values = (
            flat if np.isfinite(value).all() else [x if math.isfinite(x) else repr(x) for x in flat]
        )
        return {"type": "array", "kind": value.dtype.kind, "shape": value.shape, "values": values}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return {"type": "tuple", "values": [_encode(item) for item in value]}
    if isinstance(value, dict):
        return {"type": "mapping", "items": [[_encode(k), _encode(v)] for k, v in value.items()]}
    if is_dataclass(value) and type(value).__name__ in _record_types():
        members = {f.name.lstrip("_"): _encode(getattr(value, f.name)) for f in fields(value)}
        return {"type": type(value).__name__, "fields": members}
    raise TypeError(f"Cannot save a value of type {type(value).__name__}.")


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    match value["type"]:
        case "float":
            return float(value["value"])
        case "array":
            return np.array(value["values"], _ARRAY_TYPES[value["kind"]]).reshape(value["shape"])
        case "tuple":
            return tuple(_decode(value["values"]))
        case "mapping":
            return dict(_decode(value["items"]))
    kind = _record_types()[value["type"]]
    names = {f.name.lstrip("_"): f.name for f in fields(kind)}
    record = kind(**{names[name]: _decode(item) for name, item in value["fields"].items()})
    if isinstance(record, Terms):
        variables(record.formula)  # refuses anything but the allowed transforms
    return record


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write(fit: object, path: str | os.PathLike[str]) -> None:
    """Write a record, replacing any file at `path` only once the new one is whole."""
    content = _encode(fit)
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
        record = _decode(document["fit"])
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
