"""Between dataclasses and JSON's types. Reading follows the annotations, and coerces nothing."""

import json
import math
import re
import reprlib
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

_NOT_FINITE = ("Infinity", "-Infinity", "NaN")
_WANTED = {bool: "true or false", int: "a whole number", float: "a number", str: "a string"}
_annotations = cache(get_type_hints)


def to_json(value: Any) -> Any:
    """The value in JSON's types. JSON has no infinity or NaN, so those become strings."""
    if is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    return value


def from_json(kind: Any, value: Any, where: str = "") -> Any:
    """The value as the type `kind`. A dataclass ignores unknown keys, and uses its defaults.

    Args:
        where: the keys that lead to the value, for the message.

    Raises:
        ValueError: the value is of another type, or lacks a key that has no default.
    """
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any:
        return value
    if origin in (UnionType, Union):
        (present,) = set(arguments) - {NoneType}
        return None if value is None else from_json(present, value, where)
    if origin is tuple:
        return _tuple(arguments, value, where)
    if origin in (Mapping, dict):
        _require(isinstance(value, dict), value, where, "an object")
        return {
            _key(arguments[0], key, where): from_json(arguments[1], item, f"{where}.{key}")
            for key, item in value.items()
        }
    if is_dataclass(kind):
        return _dataclass(kind, value, where)
    if kind is float and (type(value) is int or value in _NOT_FINITE):
        return float(value)
    _require(type(value) is kind, value, where, _WANTED[kind])
    return value


def _tuple(kinds: tuple[Any, ...], value: Any, where: str) -> tuple[Any, ...]:
    _require(isinstance(value, list), value, where, "a list")
    if kinds[-1] is Ellipsis:
        kinds = kinds[:1] * len(value)
    _require(len(value) == len(kinds), value, where, f"a list of {len(kinds)}")
    return tuple(from_json(kind, value[i], f"{where}[{i}]") for i, kind in enumerate(kinds))


def _key(kind: type, key: str, where: str) -> int | str:
    if kind is str:
        return key
    _require(re.fullmatch("0|-?[1-9][0-9]*", key), key, f"a key of {where}", _WANTED[int])
    return int(key)


def _dataclass(kind: Any, value: Any, where: str) -> Any:
    _require(isinstance(value, dict), value, where, "an object")
    members = {}
    for field in fields(kind):
        name = field.name
        path = f"{where}.{name}" if where else name
        if name in value:
            members[name] = from_json(_annotations(kind)[name], value[name], path)
        elif field.default is MISSING and field.default_factory is MISSING:
            raise ValueError(f"the key {path} is missing")
    return kind(**members)


def _require(condition: object, value: Any, where: str, wanted: str) -> None:
    if not condition:
        raise ValueError(f"{where} is {reprlib.repr(value)}, but must be {wanted}")
