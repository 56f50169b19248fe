"""The peak of a stress or of a heat flux."""

from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context, Decimal
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import ufl

from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.goals.arguments import checked_zz
from dolfinx_ddgoal.goals.invariants import deviator_of, entries_of
from dolfinx_ddgoal.goals.peak.bound import enclose_peak
from dolfinx_ddgoal.goals.peak.stress_map import StressMap, read_stress
from dolfinx_ddgoal.goals.protocol import Enclosure, Goal, Stress
from dolfinx_ddgoal.kernels.arrays import EPS, Floats
from dolfinx_ddgoal.mesh.singularities import Singularities
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import Model
from dolfinx_ddgoal.reader.materials.hooke import ASYMMETRY


def peak_stress(
    stress: Any, *, share: float, region: ufl.Measure | None = None, out_of_plane: Any = None
) -> Goal:
    """The mean von Mises stress over the most stressed share of a region's volume.

    It is finite at a sharp corner too, and tends to the greatest stress as the share shrinks. At
    most that share of the region is stressed above it.

    Args:
        stress: your own tensor, such as `sigma(v)`. For a vector, such as a heat flux, its length
            is taken. If it has a thermal or other initial part, write it with the Function passed
            as `u=`.
        share: of the volume, above 0 and at most 1.
        region: cells, such as `dx(3)`. By default the whole part.
        out_of_plane: σ_zz of a 2×2 stress: 0 in plane stress, an expression in plane strain.

    Example:
        goal = ddg.goals.peak_stress(sigma(v), share=1e-2, out_of_plane=0)
        result = ddg.solve(a, L, goal, bcs=bcs)
        print(result.upper, result.location)
    """
    if not isinstance(stress, ufl.core.expr.Expr):
        raise InputError("The stress is not a UFL expression. Pass `sigma(v)`, not `sigma`.")
    shape = stress.ufl_shape
    if stress.ufl_free_indices or not (len(shape) == 1 or shape in ((2, 2), (3, 3))):
        raise InputError(
            f"The stress has shape {shape}{' and free indices' * bool(stress.ufl_free_indices)}. "
            "Pass the whole tensor, such as `sigma(v)`, or a flux: the peak takes its von Mises "
            "value or its length itself."
        )
    if not isinstance(share, Real) or isinstance(share, bool) or not 0 < float(share) <= 1:
        raise InputError(
            f"share={share!r} is not valid. It must be above 0 and at most 1, such as 1e-3. The "
            "greatest stress itself has no bound, and is infinite at a sharp corner."
        )
    if region is not None and not (
        isinstance(region, ufl.Measure) and region.integral_type() == "cell"
    ):
        raise InputError(
            "The region of a peak is a measure of cells, such as dx(1), or None for the whole "
            "part. For the stress around a point, use `ddg.goals.von_mises` with `ddg.goals.near`."
        )
    return PeakStress(stress, float(share), region, checked_zz(out_of_plane, shape))


@dataclass(frozen=True, eq=False)
class _Reading:
    """What a peak has read from one model."""

    stress: StressMap
    singularities: Singularities
    shift: Floats


@dataclass(frozen=True, eq=False)
class PeakStress(Goal):
    """What `peak_stress` returns."""

    stress: Any
    share: float
    region: ufl.Measure | None
    out_of_plane: Any
    _reading: _Reading | None = None

    @property
    def stress_map(self) -> StressMap | None:
        """The user's own."""
        return self._reading.stress if self._reading else None

    @property
    def stress_read(self) -> Stress | None:
        """The tensor."""
        if self._is_vector:
            return None
        return Stress(entries_of(self.stress, self.out_of_plane), self.region, is_deviator=True)

    @property
    def pointwise(self) -> tuple[list[Any], Any]:
        """The vector, or the deviator."""
        if self._is_vector:
            return list(self.stress), self.region
        return deviator_of(entries_of(self.stress, self.out_of_plane)), self.region

    def prepare(self, model: Model, columns: range) -> tuple[Model, Goal]:
        """Read the stress on the user's cells."""
        stress = self._vector(model) if self._is_vector else self._deviator(model)
        reading = _Reading(stress, Singularities.of(model.comm, model.cells), model.shift)
        return model, replace(self, _reading=reading)

    def enclose(self, certificate: Certificate, columns: range) -> Enclosure:
        """From the forward problem alone."""
        assert self._reading is not None
        peak = enclose_peak(certificate, self._reading.stress, self.share)
        spot, location, notes = peak.spot, self._reading.shift.copy(), []
        location[: len(spot.place)] += spot.place
        location[np.abs(location) < 16 * EPS * np.abs([*location, *spot.place]).max()] = 0.0
        comm = certificate.stress.mesh.comm
        if kind := self._reading.singularities.near(comm, np.array(spot.straight), spot.size / 2):
            notes.append(
                f"The peak sits at {kind}, where the greatest {self._noun} is as a rule infinite. "
                "The certified mean is finite, but grows without bound as the share shrinks."
            )
        if peak.unresolved:
            notes.append(
                f"The search for the highest share of the computed {self._noun} stopped at a "
                f"half-width of {peak.unresolved:.1e}, which is counted as round-off."
            )
        return Enclosure(
            lower=peak.lower,
            upper=peak.upper,
            fe_value=peak.fe_value,
            round_off=peak.round_off + peak.unresolved,
            weights={0: 1.0},
            notes=tuple(notes),
            location=tuple(location.tolist()),
            sensitivity=peak.sensitivity,
        )

    def describe(self, lower: float, upper: float) -> tuple[tuple[str, str], ...]:
        """What the number is, and what follows from its upper end."""
        share = f"{(100 * Decimal(repr(self.share))).normalize():f}%"
        share += " of the part" if self.region is None else " of the region"
        level = f"{float(Context(prec=5, rounding=ROUND_CEILING).create_decimal(upper)):.5g}"
        if self._is_vector:
            what = f"the mean length of the vector over the {share} where it is longest"
            return ("goal", what), ("so", f"at most {share} has a length above {level}")
        what = f"the mean von Mises stress over the most stressed {share}"
        return ("goal", what), ("so", f"at most {share} is stressed above {level}")

    @property
    def _is_vector(self) -> bool:
        return len(self.stress.ufl_shape) == 1

    @property
    def _noun(self) -> str:
        return "flux" if self._is_vector else "stress"

    def _vector(self, model: Model) -> StressMap:
        (size,) = self.stress.ufl_shape
        if not model.cells.physics.is_scalar and size > model.cells.dim:
            raise InputError(
                f"The stress is a vector of length {size}, as in Voigt's notation, and its length "
                "is not the von Mises stress. Arrange it as a tensor, with `ufl.as_matrix`."
            )
        return read_stress(model, [self.stress[i] for i in range(size)], np.eye(size), self.region)

    def _deviator(self, model: Model) -> StressMap:
        """The entries of a vector whose length is the von Mises stress."""
        size = self.stress.ufl_shape[0]
        components = {index: self.stress[index] for index in np.ndindex(size, size)}
        if size == 2:
            if model.cells.dim == 3:
                raise InputError("The stress is 2×2, but the body is a solid. Pass all of it.")
            components[2, 2] = self.out_of_plane
        unit = dict(zip(components, np.eye(len(components)), strict=True))
        xx, yy, zz = (unit[i, i] for i in range(3))
        pairs, root = list(combinations(range(size), 2)), np.sqrt(3) / 2
        # Differences come before any factor, so that a pressure cancels without round-off.
        entries = [xx - yy, xx - zz, yy - zz, *(unit[i, j] + unit[j, i] for i, j in pairs)]
        # These only show whether the tensor is symmetric.
        others = [(xx + yy + zz) / 3, *(unit[i, j] - unit[j, i] for i, j in pairs)]
        read = read_stress(model, [*components.values()], np.array(entries + others), self.region)
        with together(model.comm):
            for values in np.abs(read.slope).max(axis=2), np.abs(read.initial).max(axis=1):
                if np.any(values[:, -len(pairs) :].max(axis=1) > ASYMMETRY * values.max(axis=1)):
                    raise InputError(
                        "The stress is not symmetric, so it has no von Mises value. Pass the "
                        "Cauchy stress, such as `sigma(v)`."
                    )
        # Its norm is below 1, so the truncation still holds.
        scale = root * np.eye(len(entries) + len(others))[[0, 1, *range(3, len(entries))]]
        scale[1, 1:3] = 0.5
        return read.mapped(scale)
