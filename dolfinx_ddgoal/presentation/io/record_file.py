"""`result.json`: a result's numbers as text, and back."""

import json
import math
import os
import platform
from pathlib import Path
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.presentation.io import digits
from dolfinx_ddgoal.presentation.io.json_types import from_json, to_json
from dolfinx_ddgoal.presentation.record import Record, numbers_of
from dolfinx_ddgoal.version import __version__

FORMAT = 1
FILE_NAME = "result.json"
_WHAT_TO_GIVE = f"Give the folder that `Result.save` wrote, or the {FILE_NAME} in it."
# They follow from `lower` and `upper`, so they also show whether those were altered.
_DERIVED = ("value", "half_width")


def versions() -> dict[str, str]:
    """Those of the software in use."""
    return {
        "dolfinx_ddgoal": __version__,
        **{module.__name__: module.__version__ for module in (dolfinx, basix, ufl, np)},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "python": platform.python_version(),
    }


def record_text(record: Record, ranks: int, field_index: str) -> str:
    """The content of the file. `field_index` is the path of ParaView's file, from the folder."""
    content = {
        "format": FORMAT,
        **{name: getattr(record, name) for name in ("name", "lower", "upper", *_DERIVED)},
        **numbers_of(record),
        "ranks": ranks,
        "fields": field_index,
        "versions": versions(),
    }
    # The name is a key of the user's dict, and need not be a string.
    content["name"] = str(record.name)
    return json.dumps(to_json(content), indent=1, allow_nan=False) + "\n"


def read_record(location: str | os.PathLike[str]) -> Record:
    """The numbers in a file, or in the `result.json` of a folder. `ddg.load` lists the errors."""
    if not isinstance(location, str | os.PathLike):
        raise InputError(f"A {type(location).__name__} is not a path. {_WHAT_TO_GIVE}")
    path = Path(location)
    try:
        path = path / FILE_NAME if path.is_dir() else path
        stored = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"No saved result can be read: {error}. {_WHAT_TO_GIVE}") from error
    try:
        # Given bytes, json finds the encoding, and skips the mark that Windows editors add.
        content = json.loads(stored, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is cut short or damaged, or is not JSON: {error}. {_WHAT_TO_GIVE} If this is "
            "that file, restore it from a copy, or solve and save again."
        ) from error
    _check_format(content, path)
    if type(content.get("name")) in (int, float, list):  # the first release saved any key as it was
        content["name"] = str(content["name"])
    try:
        record = from_json(Record, content)
        _check_consistent(record, content)
        kept = _digits_kept(record, content)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{path} is damaged: {error}. Restore it from a copy, or solve and save again."
        ) from error
    return digits.widened(record, kept)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key {key} appears twice")
        content[key] = value
    return content


def _check_format(content: Any, path: Path) -> None:
    number = content.get("format") if isinstance(content, dict) else None
    if type(number) is not int or number < 1:
        raise InputError(
            f"{path} is not a result of dolfinx_ddgoal, or is damaged: it has no valid format "
            f"number. {_WHAT_TO_GIVE}"
        )
    if number > FORMAT:
        raise UnsupportedError(
            f"{path} has format {number}, which is newer than the format {FORMAT} that "
            f"dolfinx_ddgoal {__version__} reads. Upgrade dolfinx_ddgoal."
        )


def _check_consistent(record: Record, content: dict[str, Any]) -> None:
    """Raise `ValueError` for numbers that no solve gives."""
    if record.guaranteed and record.caveats:
        raise ValueError("it is marked as guaranteed, but has caveats")
    if record.lower > record.upper or (
        record.guaranteed and math.isnan(record.upper - record.lower)
    ):
        raise ValueError(f"[{record.lower!r}, {record.upper!r}] is not an interval")
    for name in ("steps", "history", "eta"):
        if not getattr(record, name):
            raise ValueError(f"{name} is empty")
    if record.eta.keys() != record.adjoint_eta.keys():
        raise ValueError("eta and adjoint_eta list different subdomains")


def _digits_kept(record: Record, content: dict[str, Any]) -> int:
    """How many of those saved the file has. Raise `ValueError` if its interval was altered."""
    longest, is_exact = digits.longest(content), True
    checked = max(longest, digits.LEAST)
    ends = record.lower, record.upper
    for name in _DERIVED:
        if name not in content:
            raise ValueError(f"the key {name} is missing")
        stored, derived = from_json(float, content[name], name), getattr(record, name)
        if np.array_equal(stored, derived, equal_nan=True):
            continue
        is_exact = False
        # Each number is off by half a unit, and each end counts half. Doubles add their own steps.
        slack = digits.unit(stored, checked) / 2 + sum(digits.unit(x, checked) for x in ends) / 4
        slack += 2 * math.ulp(max(map(abs, ends)))
        if checked == digits.ALL or not abs(stored - derived) <= slack < math.inf:
            cause = f", and its numbers have only {longest} of the {digits.LEAST} digits needed"
            raise ValueError(
                f"{name} does not agree with lower and upper" + cause * (longest < digits.LEAST)
            )
    # By chance, no number of an untouched file may need the last digit; but hardly the last two.
    return digits.ALL if is_exact and longest > digits.LEAST else longest
