"""Reads a user's stress or flux as a linear map of the strain, plus an initial part."""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_arguments, extract_coefficients

from dolfinx_ddgoal.enclosure import degrees, kinks
from dolfinx_ddgoal.enclosure.domains import anywhere
from dolfinx_ddgoal.enclosure.nonlinear import NEARLY_CONSTANT
from dolfinx_ddgoal.enclosure.piecewise import Piecewise
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.goals.peak.graded_stress import in_stresses
from dolfinx_ddgoal.goals.peak.smooth_initial import SmoothInitial
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.mesh.lineage import Lineage, restrict
from dolfinx_ddgoal.parallel.exchanges import Route
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import Model, messages
from dolfinx_ddgoal.reader.loads import functionals
from dolfinx_ddgoal.reader.loads.truncation import (
    CONSTANT,
    FORCE,
    PEAK_PRESTRESS,
    PRESTRESS,
    Truncations,
)
from dolfinx_ddgoal.reader.materials.hooke import ASYMMETRY, OUT_OF_PLANE
from dolfinx_ddgoal.reader.mesh import measures
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl import forms, revolved
from dolfinx_ddgoal.reader.ufl.forms import Part
from dolfinx_ddgoal.reader.ufl.interpreter import Symbol, Unknown

SUBJECT = "the stress of the peak"


@dataclass(frozen=True)
class StressMap:
    """The vector `slope @ ε + initial` on each cell. Its length is what the peak is taken of.

    Attributes:
        inside: `(cells,)` whether the cell is in the region. The rest is zero elsewhere.
        slope: `(cells, entries, strains)`. In a graded cell it acts on the stress Hε instead.
        initial: `(cells, nodes, entries)`.
        truncation: `(cells, 3)` bounds on what the reader left out: the mean and the largest norm
            of the factor of the gradient, and the mean length of the initial part.
        smooth: on the simplices as read, what `initial` lacks because it is not polynomial.
        remainder: on their descendants, `(cells,)` a bound on the root mean square of what it
            still lacks.
    """

    inside: Bools
    slope: Floats
    initial: Floats
    truncation: Floats
    smooth: SmoothInitial | None = None
    remainder: Floats | None = None

    def mapped(self, matrix: Floats) -> "StressMap":
        """With other entries, by a matrix whose norm is at most 1."""
        slope, initial = matrix @ self.slope, self.initial @ matrix.T
        smooth = self.smooth and self.smooth.mapped(matrix)
        return replace(self, slope=slope, initial=initial, smooth=smooth)

    def on(self, comm: MPI.Comm, cells: Cells, degree: int = 2) -> "StressMap":
        """From the simplices as read to any of their descendants. Collective.

        Args:
            degree: the least on which `smooth` is projected.
        """
        assert cells.root is not None and cells.within is not None
        route = Route(comm, cells.origin[:, 0])
        roots = route.forward(cells.root)
        arrays = self.inside, self.slope, self.initial, self.truncation
        inside, slope, initial, truncation = (route.backward(array[roots]) for array in arrays)
        initial, remainder = restrict(initial, cells.within), None
        if self.smooth is not None:
            degree = max(degree, polynomials.degree_of(cells.dim, initial.shape[1]))
            asked = Lineage(roots, route.forward(cells.within))
            values, remainder = map(route.backward, self.smooth.on(asked, degree))
            initial = polynomials.elevate(initial, cells.dim, degree) + values
        return StressMap(inside, slope, initial, truncation, remainder=remainder)


def read_stress(
    model: Model, components: list[Any], combination: Floats, region: ufl.Measure | None
) -> StressMap:
    """Read some scalars, and combine them linearly. Collective.

    Args:
        components: UFL scalars or numbers, affine in the solution.
        combination: `(entries, components)`.
        region: cells; `None` for all.
    """
    simplices, space, physics = model.simplices, model.space, model.cells.material_physics
    comm, dim, count = simplices.comm, simplices.dim, len(simplices)
    components = [ufl.as_ufl(component) for component in components]
    unknowns = unknowns_in(comm, space, components, model.solution)
    measure = ufl.dx(domain=space.mesh) if region is None else region
    if measure.ufl_domain() is None:
        measure = measure.reconstruct(domain=space.mesh)
    inside = measures.weights(simplices, measure, "the peak") > 0

    gradient = np.zeros((count, len(components), *physics.strain_basis.shape[1:]))
    truncation, initials = np.zeros((count, 4)), []
    for k, component in enumerate(components):
        integrals = [] if component == 0 else forms.lowered(component * measure, SUBJECT)
        parts, unread = [], inside.copy()
        # A region may name a cell twice, which does not double its stress.
        for integral in integrals:
            parts += revolved.read_strains(simplices, [integral], SUBJECT, unknowns, unread)
            for part in parts:
                unread[part.rows] = False
        truncations, has_functions = Truncations(simplices), bool(extract_coefficients(component))
        with together(comm):
            for part in parts:
                truncations.add_part(part)
                part, lost = in_stresses(simplices, part, model.varying.gradings, physics)
                truncation[part.rows[:, None], [PRESTRESS, PEAK_PRESTRESS]] += lost[:, None]
                size = np.zeros(len(part.rows))
                for symbols, factor in part.factors.items():
                    size = np.maximum(size, degrees.largest(factor.values) * bool(symbols))
                for symbols, factor in part.factors.items():
                    _check_term(simplices, part, symbols, factor, physics)
                    if symbols:
                        lost = _variation(simplices, part, factor, size)
                        truncation[part.rows[:, None], [PRESTRESS, PEAK_PRESTRESS]] += lost[:, None]
                        entry = k, symbols[0].component, symbols[0].axes[0]
                        gradient[part.rows, *entry] = factor.values[:, 0]
                    elif unknowns or not (has_functions or extract_arguments(component)):
                        initials.append((k, part.rows, factor))
                    # A Function that vanishes may be a solution that is still zero.
                    elif has_functions or not factor.vanishes.all():
                        raise InputError(
                            "The stress has a term without the test function, so it must be "
                            f"written with the Function passed as `u=`. {messages.WITH_A_FUNCTION}"
                        )
        truncation += truncations.so_far

    smooth = _smooth_part(simplices, [own for own in initials if own[2].doubts], combination)
    initials = [own for own in initials if not own[2].doubts]
    degree = comm.allreduce(max((f.degree for _, _, f in initials), default=0), MPI.MAX)
    initial = np.zeros((count, polynomials.count(dim, degree), len(components)))
    for k, rows, factor in initials:
        initial[rows, :, k] = factor.at(degree)
    combined = np.einsum("ek,ckij->ceij", combination, gradient)
    slope = np.tensordot(combined, physics.gradient_basis, ((2, 3), (1, 2)))
    truncation *= np.linalg.norm(combination, axis=0).max()
    turning = np.linalg.norm(slope[:, :, physics.num_strains :], axis=(1, 2))
    with together(comm):
        _check_whole(
            simplices, turning > ASYMMETRY * np.linalg.norm(slope, axis=(1, 2)), truncation
        )
    truncation[:, [PRESTRESS, PEAK_PRESTRESS]] += turning[:, None]
    return StressMap(
        inside,
        np.ascontiguousarray(slope[:, :, : physics.num_strains]),
        initial @ combination.T,
        truncation[:, [PRESTRESS, PEAK_PRESTRESS, CONSTANT]],
        smooth,
    )


def _smooth_part(
    simplices: Simplices, terms: list[tuple[int, Ints, Piecewise]], combination: Floats
) -> SmoothInitial | None:
    """From the component, the rows and the factor of each initial term that is not polynomial."""
    if not simplices.comm.allreduce(len(terms)):
        return None
    formulas = [(rows, factor.formula) for _, rows, factor in terms]
    return SmoothInitial(simplices, formulas, combination.T[[k for k, _, _ in terms]])


def unknowns_in(
    comm: MPI.Comm, space: fem.FunctionSpace, components: list[Any], u: fem.Function | None
) -> dict[int, Unknown]:
    """The Functions that stand for the solution. None if a test or trial function does."""
    arguments = {argument for own in components for argument in extract_arguments(own)}
    functions = {f.count(): f for own in components for f in extract_coefficients(own)}
    views = functionals.views_of(u, [functions[count] for count in sorted(functions)], comm)
    if len(arguments) + bool(views) > 1:
        raise InputError(
            "The stress and `out_of_plane` mix the test function, the trial function and the "
            "Function passed as `u=`. Write them with one of these."
        )
    if not arguments and not views:
        raise InputError(
            "The stress does not depend on the solution. Write it with the test function, or pass "
            "the Function that it is written with as `u=`."
        )
    if any(not forms.same_space(own.ufl_function_space(), space) for own in arguments):
        raise InputError(
            "The stress is on another space or mesh than `a`. Write it with the test function of "
            "`a`."
        )
    return {f.count(): Unknown(0, sum(f.function_space.component())) for f in views}


def _check_term(
    simplices: Simplices,
    part: Part,
    symbols: tuple[Symbol, ...],
    factor: Piecewise,
    physics: Physics,
) -> None:
    if symbols and len(symbols[0].axes) != 1:
        what = "second derivatives of the unknown" if symbols[0].axes else "the unknown itself"
        raise UnsupportedError(
            f"The stress of the peak depends on {what}. A peak is certified only for a linear "
            "function of the strain, or of a scalar's gradient. For other quantities, take the "
            "mean over a small region."
        )
    if symbols and symbols[0].component >= physics.strain_basis.shape[1]:
        raise UnsupportedError(OUT_OF_PLANE.format("the stress of the peak depends on"))
    if not np.isfinite(factor.values).all():
        row = part.rows[np.isfinite(factor.values).all(axis=1).argmin()]
        raise InputError(
            f"The stress is NaN or infinite near {simplices.near(row)}. Check its data."
        )
    if symbols or not factor.doubts:
        return
    sizes = simplices.sizes(part.rows, False)
    if not factor.is_known or np.isinf(kinks.peaks([factor.formula], simplices.dim, sizes)).any():
        raise UnsupportedError(
            "The initial stress is not polynomial on each cell, and cannot be bounded, because of "
            f"{messages.listing(factor.doubts)}. Interpolate that term into a Function, and use "
            "the Function in `L` too."
        )


def _variation(simplices: Simplices, part: Part, factor: Piecewise, size: Floats) -> Floats:
    """How far a modulus is from its first value on each cell. More than round-off is refused."""
    change = degrees.bound(factor.values - factor.values[:, :1], simplices.dim)
    varies = (change > NEARLY_CONSTANT * size) | anywhere(factor.doubts)
    if varies.any():
        raise UnsupportedError(
            "The moduli in the stress of the peak vary inside the cell near "
            f"{simplices.near(part.rows[varies.argmax()])}. They must be constant on each cell. "
            "Give the stress in Cartesian axes, which does not change its von Mises value."
        )
    return np.broadcast_to(change, len(part.rows))


def _check_whole(simplices: Simplices, turns: Bools, truncation: Floats) -> None:
    if turns.any():
        raise UnsupportedError(
            "The stress of the peak depends on the rotation, the skew part of the gradient, near "
            f"{simplices.near(int(turns.argmax()))}. Write it with sym(grad(v))."
        )
    if (unknown := ~np.isfinite(truncation).all(axis=1) | (truncation[:, FORCE] > 0)).any():
        raise UnsupportedError(
            "The stress of the peak has a feature that is too narrow for the mesh to show, near "
            f"{simplices.near(int(unknown.argmax()))}. Let mesh lines bound it, or give the "
            "material by tags or as a DG0 Function."
        )
