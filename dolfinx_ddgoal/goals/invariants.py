"""The von Mises stress and the principal stresses of a mean stress tensor.

Each linear part of the tensor is certified, and the function is enclosed over the box that these
intervals span. docs/theory/goals.md derives the enclosures.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.goals.arguments import checked_zz
from dolfinx_ddgoal.goals.gauges.balls import Gauge, SurfaceGauge, Weight
from dolfinx_ddgoal.goals.gauges.corners import weight_with_notes
from dolfinx_ddgoal.goals.gauges.reading import InGauge, without
from dolfinx_ddgoal.goals.means import ON_SURFACE, mean_columns
from dolfinx_ddgoal.goals.protocol import Enclosure, Goal, Stress
from dolfinx_ddgoal.kernels.arrays import EPS, Floats
from dolfinx_ddgoal.reader import Model

# The entries of a symmetric tensor, in the order used here.
_ENTRIES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))

type _Combine = Callable[[list[Any]], list[Any]]


def von_mises(stress: Any, region: ufl.Measure | Gauge, *, out_of_plane: Any = None) -> Goal:
    """The von Mises value of the mean stress tensor over a region. Collective.

    Args:
        stress: your own 2×2 or 3×3 expression, as for `mean_stress`. Its symmetric part counts.
        region: cells, or a gauge from `near` or `on_surface`.
        out_of_plane: σ_zz of a 2×2 stress: 0 in plane stress, an expression in plane strain.

    Example:
        goal = ddg.goals.von_mises(sigma(v), ddg.goals.near((50, 50), 5), out_of_plane=0)
        print(ddg.solve(a, L, goal, bcs=bcs))
    """
    return von_mises_of(entries_of(stress, out_of_plane), region)


def von_mises_of(
    entries: list[Any], region: ufl.Measure | Gauge, along: Floats | None = None
) -> Goal:
    """The same from the six entries. A guess `along` at the deviator narrows the interval."""
    return VonMises(_Parts.of(entries, deviator_of, region, along))


def principal_stress(
    stress: Any, region: ufl.Measure | Gauge, index: int = 0, *, out_of_plane: Any = None
) -> Goal:
    """One of the three principal values of the mean stress tensor over a region. Collective.

    Args:
        stress, region, out_of_plane: as for `von_mises`.
        index: 0 for the largest, 1 for the middle one, 2 for the smallest. σ_zz is one of them.

    Example:
        goal = ddg.goals.principal_stress(sigma(v), ufl.dx, out_of_plane=0)
        print(ddg.solve(a, L, goal, bcs=bcs))
    """
    if isinstance(index, bool) or not isinstance(index, int | np.integer) or not 0 <= index <= 2:
        raise InputError(
            f"index={index!r} is not valid. Pass 0 for the largest principal stress, 1 for the "
            "middle one, or 2 for the smallest."
        )
    return Principal(_Parts.of(entries_of(stress, out_of_plane), list, region), index=int(index))


def eigenvalue_range(centre: Floats, radius: Floats, index: int) -> tuple[float, float]:
    """An enclosure of one eigenvalue, counted from the largest, over a box of six entries."""
    values, vectors = np.linalg.eigh(_tensor(centre))
    value, along, spread = values[2 - index], np.abs(vectors[:, 2 - index]), _tensor(radius)
    # Weyl's bound holds always. Where the eigenvalue stays apart, the first-order one is sharper.
    reach = float(np.linalg.eigvalsh(spread)[-1])
    gap = np.abs(np.delete(values, 2 - index) - value).min() - 2 * reach
    if gap > 0:
        coupling = np.hypot.reduce(spread @ along)
        reach = min(reach, along @ spread @ along + coupling * (coupling / gap))
    return float(value - reach), float(value + reach)


def deviator_of(entries: list[Any]) -> list[Any]:
    """Five parts whose Euclidean length is the von Mises stress."""
    xx, yy, zz, *shears = entries
    # Differences come before any factor, so that a pressure cancels without round-off.
    normal = [((xx - yy) + (xx - zz)) / 2, 3**0.5 / 2 * (yy - zz)]
    return normal + [3**0.5 * shear for shear in shears]


def _tensor(entries: Floats) -> Floats:
    tensor, (rows, columns) = np.empty((3, 3)), np.transpose(_ENTRIES)
    tensor[rows, columns] = tensor[columns, rows] = entries
    return tensor


@dataclass(frozen=True, eq=False)
class _Parts:
    """Linear combinations of the entries of the mean tensor.

    Attributes:
        entries: the six, as given.
        combine: from those to the parts.
        known: the entries that are numbers or Constants, and 0 for the others.
        varying: the parts that have any other entry.
        columns: for each of those, the mean of these other entries.
    """

    entries: list[Any]
    combine: _Combine
    known: tuple[Any, ...]
    varying: list[int]
    columns: tuple[Any, ...]
    region: ufl.Measure | Gauge

    @classmethod
    def of(
        cls,
        entries: list[Any],
        combine: _Combine,
        region: ufl.Measure | Gauge,
        along: Floats | None = None,
    ) -> "_Parts":
        is_known = [isinstance(entry, _KNOWN) for entry in entries]
        sums = combine([0.0 if known else e for e, known in zip(entries, is_known, strict=True)])
        varying = [k for k, own in enumerate(sums) if not isinstance(own, _KNOWN)]
        if not varying:
            raise InputError("The stress does not depend on the solution. Write it with `v`.")
        known = tuple(e if known else 0.0 for e, known in zip(entries, is_known, strict=True))
        columns = mean_columns([sums[k] for k in varying], region)
        if isinstance(first := columns[0], InGauge):
            along = None if along is None else along[varying]
            columns = replace(first, parts=len(columns), along=along), *columns[1:]
        return cls(entries, combine, known, varying, columns, region)


_KNOWN = (Real, ufl.classes.Zero, ufl.classes.RealValue, fem.Constant)


@dataclass(frozen=True, eq=False)
class _Invariant(Goal):
    """A function of the mean tensor, with a Lipschitz constant of at most 2 in its parts.

    Attributes:
        offset, basis: the parts are `offset + basis @ z` for the columns z. `basis` is orthonormal.
        by_load, errors: what each load adds to the offset in a surface gauge, and how exactly.
    """

    parts: _Parts
    offset: Floats | None = None
    basis: Floats | None = None
    by_load: Floats | None = None
    errors: Floats | None = None
    weight: Weight | None = None
    _least: ClassVar[float] = -np.inf

    @property
    @abstractmethod
    def _name(self) -> str: ...

    @abstractmethod
    def _range(self, centre: Floats, basis: Floats, radius: Floats) -> tuple[float, float]:
        """An enclosure of the function over the parts `centre + basis @ z`, for |z| ≤ `radius`."""

    @property
    def stress_read(self) -> Stress:
        """The user's own."""
        return Stress(self.parts.entries, self.parts.region, self.parts.combine is deviator_of)

    def columns(self) -> tuple[Any, ...]:
        """The means of the parts."""
        return self.parts.columns

    def prepare(self, model: Model, columns: range) -> tuple[Model, Goal]:
        """Take the Constants' present values, and the gauge's weight."""
        known, region = np.array([float(entry) for entry in self.parts.known]), self.parts.region
        if not np.isfinite(known).all():
            raise InputError("An entry of the stress is NaN or infinite. Check `out_of_plane`.")
        offset = np.array(self.parts.combine([*known]))
        basis = np.eye(len(offset))[:, self.parts.varying]
        if not isinstance(region, Gauge):
            return model, replace(self, offset=offset, basis=basis)
        weight = weight_with_notes(model, self.parts.columns)
        goal = replace(self, offset=offset, basis=basis, weight=weight)
        if (fewer := model.weights.get(self.parts.columns[0])) is None:
            return model, goal
        goal = replace(goal, offset=offset + basis @ fewer.offset, basis=basis @ fewer.basis)
        goal = replace(goal, by_load=fewer.by_load @ basis.T, errors=fewer.errors)
        return without(model, columns[fewer.basis.shape[1] :]), goal

    def enclose(self, certificate: Certificate, columns: range) -> Enclosure:
        """The range of the function over the box of the columns' intervals."""
        offset, basis = self.offset, self.basis
        assert offset is not None and basis is not None
        lost = 0.0
        if self.by_load is not None:
            factors = certificate.load_factors
            offset, lost = offset + factors @ self.by_load, float(np.abs(factors) @ self.errors)
        low, high = np.transpose([certificate.interval(column) for column in columns])
        centre, radius = offset + basis @ (low + high) / 2, (high - low) / 2
        computed = offset + basis @ certificate.fe_value[columns]
        if not np.isfinite([*centre, *radius, *computed]).all():
            return Enclosure(lower=np.nan, upper=np.nan, fe_value=np.nan, round_off=0, weights={})

        def half_width(radius: Floats) -> float:
            return float(np.diff(self._range(centre, basis, radius))[0]) / 2

        lower, upper = self._range(centre, basis, radius)
        rounding = 16 * EPS * float(np.sum(np.abs(centre) + np.abs(offset)) + radius.sum())
        rounding += 2 * lost
        if len(columns) < len(self.parts.varying):
            # Each column has the truncation of all the parts, which may also lie off the basis.
            rounding += 2 * float(certificate.round_off[columns].min())
        # What each column adds on its own is, to first order, its share along the gradient.
        shares = np.array([half_width(alone) for alone in np.diag(radius)])
        shares = shares / shares.sum() if shares.any() else np.full(len(shares), 1 / len(shares))
        return Enclosure(
            lower=max(lower - rounding, self._least),
            upper=upper + rounding,
            fe_value=self._range(computed, basis, 0 * radius)[0],
            round_off=half_width(certificate.round_off[columns]) + rounding,
            weights={0: 1.0} | dict(zip(columns, shares.tolist(), strict=True)),
            notes=() if self.weight is None else self.weight.notes,
        )

    def describe(self, lower: float, upper: float) -> tuple[tuple[str, str], ...]:
        """That the mean is taken first."""
        if self.weight is None:
            return (("goal", f"{self._name} of the mean stress tensor over the region"),)
        what = "of a weighted mean of the tensor"
        if isinstance(self.parts.region, SurfaceGauge):
            what = f"in a gauge on the surface. {ON_SURFACE}"
        return (("goal", f"{self._name} {what}. {self.weight.sentence}"),)


@dataclass(frozen=True, eq=False)
class VonMises(_Invariant):
    """What `von_mises` returns."""

    _least = 0.0

    @property
    def _name(self) -> str:
        return "the von Mises stress"

    def _range(self, centre: Floats, basis: Floats, radius: Floats) -> tuple[float, float]:
        """The least and the greatest length of a vector in the box."""
        off_basis = np.hypot.reduce(centre - basis @ (centre @ basis))
        centre, radius = np.append(centre @ basis, off_basis), np.append(radius, 0.0)
        nearest, farthest = np.maximum(np.abs(centre) - radius, 0), np.abs(centre) + radius
        return float(np.hypot.reduce(nearest)), float(np.hypot.reduce(farthest))


@dataclass(frozen=True, eq=False)
class Principal(_Invariant):
    """What `principal_stress` returns."""

    index: int = 0

    @property
    def _name(self) -> str:
        return f"the {('largest', 'middle', 'smallest')[self.index]} of the 3 principal stresses"

    def _range(self, centre: Floats, basis: Floats, radius: Floats) -> tuple[float, float]:
        return eigenvalue_range(centre, np.abs(basis) @ radius, self.index)


def entries_of(stress: Any, out_of_plane: Any) -> list[Any]:
    """The six entries of the symmetric part, as UFL scalars or numbers."""
    if not isinstance(stress, ufl.core.expr.Expr):
        raise InputError("The stress is not a UFL expression. Pass `sigma(v)`, not `sigma`.")
    if stress.ufl_shape not in ((2, 2), (3, 3)) or stress.ufl_free_indices:
        raise InputError(
            f"The stress has shape {stress.ufl_shape}. Pass a 2×2 or a 3×3 tensor. From a Voigt "
            "vector s, build it as in ufl.as_tensor([[s[0], s[2]], [s[2], s[1]]])."
        )
    size = stress.ufl_shape[0]
    entries = [
        0.0 if j >= size else stress[i, i] if i == j else (stress[i, j] + stress[j, i]) / 2
        for i, j in _ENTRIES
    ]
    if (zz := checked_zz(out_of_plane, stress.ufl_shape)) is None:
        return entries
    return [*entries[:2], zz, *entries[3:]]
