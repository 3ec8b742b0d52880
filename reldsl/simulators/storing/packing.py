"""Arrays and records as compressed JSON, for the store. Unlike a pickle, reading it runs no code."""

import base64
import json
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

# Far more than any result holds; a damaged or hostile cell must not fill the memory.
_MOST_BYTES = 500_000_000
_NUMBERS = "biuf"


def pack(value: Any) -> bytes:
    return zlib.compress(json.dumps(_plain(value)).encode(), level=1)


def _plain(value: Any) -> Any:
    """Whatever JSON has no form for becomes an object with one key, which names its kind."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in _NUMBERS:
        return {"array": [value.dtype.str, value.shape, base64.b64encode(value.tobytes()).decode()]}
    if isinstance(value, list):
        return [*map(_plain, value)]
    if isinstance(value, dict):
        kind = "Counter" if isinstance(value, Counter) else "dict"
        return {kind: [[_plain(key), _plain(item)] for key, item in value.items()]}
    if type(value) is tuple:
        return {"tuple": [*map(_plain, value)]}
    names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
    return {type(value).__name__: [[name, _plain(getattr(value, name))] for name in names]}


def unpack(data: bytes, records: Iterable[type] = ()) -> Any:
    """The packed value; None if it is damaged, or holds a record that is none of these `records`."""
    classes = {record.__name__: record for record in records}

    def rebuilt(tagged: dict[str, Any]) -> Any:
        ((kind, parts),) = tagged.items()
        if kind == "array":
            return np.frombuffer(base64.b64decode(parts[2]), parts[0]).reshape(parts[1]).copy()
        if kind == "tuple":
            return tuple(parts)
        if kind in ("dict", "Counter"):
            return dict(parts) if kind == "dict" else Counter(dict(parts))
        return classes[kind](**dict(parts))

    try:
        stream = zlib.decompressobj()
        text = stream.decompress(data, _MOST_BYTES)
        return json.loads(text, object_hook=rebuilt) if stream.eof else None
    except (zlib.error, ValueError, TypeError, LookupError, RecursionError):
        return None
