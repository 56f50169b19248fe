"""The options of a solve, checked."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from dolfinx.mesh import MeshTags

from dolfinx_ddgoal.errors import InputError

type Shape = str | os.PathLike[str] | Callable[[Any], Any]

_CHOICES = {
    "method": ("bdd", "feti"),
    "recovery": ("star", "ufl", "eet", "flux_free"),
    "refinement": ("conforming", "nested"),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `ddg.solve`, which documents them, other than the problem's own."""

    rtol: float | None = None
    atol: float | None = None
    max_dofs: int | None = None
    time_limit: float | None = None
    shape: Shape | None = None
    refinement: str = "conforming"
    degree: int | None = None
    subdomains: int | MeshTags | None = None
    method: str = "bdd"
    recovery: str = "star"
    refine: Mapping[int, int] | None = None
    enrich: Mapping[int, int] | None = None
    solver_rtol: float | None = None
    max_iterations: int = 500
    alpha: float = 10.0
    beta: float = 2.0
    bound_every_iteration: bool = False
    quiet: bool = False
    petsc_options_prefix: str = "ddg_"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if not isinstance(value, str) or value not in choices:
                _refuse(name, value, "one of " + ", ".join(map(repr, choices)))
        for name in ("rtol", "atol", "time_limit", "solver_rtol"):
            value = getattr(self, name)
            if value is not None and not (_is_number(value) and value >= 0):
                _refuse(name, value, "None or a finite number, 0 or more")
        if self.is_adaptive and not (self.rtol or self.atol):
            raise InputError("No interval has zero width. Give rtol or atol a positive value.")
        for name in ("max_dofs", "degree", "subdomains"):
            value = getattr(self, name)
            if name == "subdomains" and isinstance(value, MeshTags):
                continue
            if value is not None and not _is_count(value, 1):
                tags = ", cell MeshTags" if name == "subdomains" else ""
                _refuse(name, value, f"None{tags} or a whole number, 1 or more")
        if not _is_count(self.max_iterations, 0):
            _refuse("max_iterations", self.max_iterations, "a whole number, 0 or more")
        if not (_is_number(self.alpha) and self.alpha > 1):
            _refuse("alpha", self.alpha, "a number above 1")
        if not (_is_number(self.beta) and self.beta >= 1):
            _refuse("beta", self.beta, "a number, 1 or more")
        for name, least, meaning in (("refine", 0, "levels"), ("enrich", 1, "degree")):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, Mapping)
                and all(isinstance(k, Integral) and _is_count(v, least) for k, v in value.items())
            ):
                _refuse(name, value, f"a dict {{subdomain tag: {meaning}, {least} or more}}")
        if not (isinstance(self.shape, str | os.PathLike | None) or callable(self.shape)):
            _refuse("shape", self.shape, "the path of a STEP or BREP file, or a function")
        prefix = self.petsc_options_prefix
        if not isinstance(prefix, str) or not (prefix + "_").isidentifier():
            _refuse("petsc_options_prefix", prefix, 'a word such as "ddg_"')

    @property
    def is_adaptive(self) -> bool:
        """Whether a tolerance is given."""
        return self.rtol is not None or self.atol is not None

    @property
    def chooses_degree(self) -> bool:
        """Whether the degree is left to the run. `enrich` is set against a known degree."""
        return self.is_adaptive and self.degree is None and not self.enrich

    def tolerance(self, value: float) -> float:
        """The half-width asked for an interval with that centre."""
        return max(self.atol or 0.0, (self.rtol or 0.0) * abs(value))

    def as_json(self) -> dict[str, Any]:
        """The options in plain Python types."""

        def plain(value: Any) -> Any:
            if isinstance(value, MeshTags):
                return "tags"
            if isinstance(value, os.PathLike) or callable(value):
                return "function" if callable(value) else os.fspath(value)
            if isinstance(value, Mapping):
                return {str(key): int(item) for key, item in value.items()}
            return value.item() if hasattr(value, "item") else value

        return {field.name: plain(getattr(self, field.name)) for field in fields(self)}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_count(value: Any, least: int) -> bool:
    """A float such as 2e5 counts too."""
    return _is_number(value) and value == int(value) and value >= least


def _refuse(name: str, value: Any, wanted: str) -> None:
    raise InputError(f"{name}={value!r} is not valid. It must be {wanted}.")
