"""The reader of format 1, whose records lack some members of format 2."""

from typing import Any

_EMPTY = {"type": "tuple", "values": []}
_NORMAL = {"freedom": {"type": "float", "value": "inf"}, "inflation": 1.0}
_ADDED: dict[str, dict[str, Any]] = {
    "Layout": {"grouped": False, "design": None, "domain": None},
    "Matrix": {"coded": _EMPTY},
    "Piecewise": {"lenient": False},
    "Precision": {
        "room": None,  # which the first files of format 1 lack too
        "steps": None,
        "profile": None,
        "reference": {"type": "Reference", "fields": _NORMAL},
        "thin": _EMPTY,
        "early": 0.0,
    },
    "Recipe": {"prior": None},
    "Semiparametric": {"ties": "breslow"},
    "Spline": {"by_events": False},
    "StepCurve": {"jumps": None},
    "Terms": {"whole": None},
}


def upgraded(value: Any) -> Any:
    """Return a value of format 1 as format 2 holds it."""
    if isinstance(value, list):
        return [upgraded(item) for item in value]
    if not isinstance(value, dict) or value.get("type") == "array":
        return value
    if "fields" not in value:
        return {key: upgraded(item) for key, item in value.items()}
    members = {name: upgraded(item) for name, item in value["fields"].items()}
    return {"type": value["type"], "fields": _ADDED.get(value["type"], {}) | members}
