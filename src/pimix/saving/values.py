"""Values as strict JSON, in the current format."""

import math
from typing import Any

import numpy as np

from pimix.saving.schema import RECORDS, classes, record_names

_ARRAY_TYPES = {"f": np.float64, "i": np.intp, "b": np.bool_}


def encode(value: Any) -> Any:
    """Return what JSON can hold."""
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
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"type": "tuple", "values": [encode(item) for item in value]}
    if isinstance(value, dict):
        return {"type": "mapping", "items": [[encode(k), encode(v)] for k, v in value.items()]}
    if (name := record_names().get(type(value))) is not None:
        attributes = RECORDS[name].attributes()
        members = {k: encode(getattr(value, x)) for k, x in attributes.items()}
        for member in RECORDS[name].optional_members():
            if members[member] == getattr(type(value), attributes[member]):
                del members[member]
        return {"type": name, "fields": members}
    raise TypeError(f"Cannot save a value of type {type(value).__name__}.")


def decode(value: Any) -> Any:
    """Undo `encode`. A record must have exactly its members, but for optional ones."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    match value["type"]:
        case "float":
            return float(value["value"])
        case "array":
            return np.array(value["values"], _ARRAY_TYPES[value["kind"]]).reshape(value["shape"])
        case "tuple":
            return tuple(decode(value["values"]))
        case "mapping":
            return dict(decode(value["items"]))
    name, members = value["type"], value["fields"]
    attributes = RECORDS[name].attributes()
    if differing := (members.keys() ^ attributes.keys()) - set(RECORDS[name].optional_members()):
        raise KeyError(f"{name}.{min(differing)}")
    record = classes()[name](**{attributes[k]: decode(item) for k, item in members.items()})
    if name == "Terms":
        _ = record.skeleton  # refuses anything but the allowed transforms
    return record
