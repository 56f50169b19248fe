"""Reads the Hooke tensor of each cell from the bilinear form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl.classes as uc
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_type

from dolfinx_ddgoal.enclosure import degrees, slivers
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.axis import material_physics
from dolfinx_ddgoal.fem.limits import LAST_DIGITS
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, chunks
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader.materials import grading, tensors
from dolfinx_ddgoal.reader.materials.hooke import (
    ASYMMETRY,
    asymmetry_norm,
    gradient_tensor,
    on_strains,
    variation,
)
from dolfinx_ddgoal.reader.materials.sliver_contrast import contrast_in_slivers
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.ufl import forms, revolved
from dolfinx_ddgoal.reader.ufl.forms import Part
from dolfinx_ddgoal.reader.ufl.interpreter import Symbol

SUBJECT = "the form `a`"
_AXISYMMETRY = (
    " Axisymmetry, if that is what the factor r means, needs r = x[0] or x[1] as a factor of every "
    "term, with x = ufl.SpatialCoordinate(mesh), and in elasticity the hoop strain u_r / r."
)


@dataclass(frozen=True)
class Material:
    """`hooke`, `hooke_truncation` and `is_graded` as in `Cells`, and what is inexact about them."""

    hooke: Floats
    truncation: Floats
    caveats: tuple[str, ...] = ()
    is_graded: Bools | None = None
    gradings: Sequence[grading.Grading] = ()


def read_bilinear(simplices: Simplices, a: Any, u: fem.Function | None) -> list[Part]:
    """The parts of the bilinear form, if it has only materials and springs. Collective."""
    integrals = forms.lowered(a, SUBJECT)
    _check_linear(a, integrals, u)
    parts = revolved.read_strains(simplices, integrals, SUBJECT, {}, weight=1)
    with together(simplices.comm):
        for part in parts:
            _check_terms(part, lambda: _hint(simplices, parts))
    return parts


def is_spring(symbols: tuple[Symbol, ...]) -> bool:
    """Whether a term has both arguments, and no derivative."""
    return [len(symbol.axes) for symbol in symbols] == [0, 0]


def read_material(simplices: Simplices, parts: list[Part], num_components: int) -> Material:
    """The material of each cell. Collective."""
    physics = material_physics(Physics(simplices.dim, num_components), simplices.axis)
    is_graded = np.zeros(len(simplices), bool)
    read = [
        part.with_factors(lambda own: {s: f for s, f in own.items() if not is_spring(s)})
        for part in parts
        if part.kind == "cell"
    ]
    with together(simplices.comm):
        for part in read:
            if (varies := grading.varying(part)).any():
                way_out = "Interpolate it into a Function, or mesh the interface."
                tensors.check_enclosed(simplices, part, "The material", way_out)
                is_graded[part.rows[varies]] = True
        parts = [grading.at_centres(part, is_graded) for part in read]
        truncation, basis = np.zeros((len(simplices), 2)), physics.strain_basis
        truncation[:, 1] = variation(parts, len(simplices))
        hooke = np.empty((len(simplices), len(basis), len(basis)))
        for cells in chunks(len(hooke), basis[0].size ** 2):
            tensor = gradient_tensor(parts, cells, *basis.shape[1:])
            hooke[cells] = on_strains(simplices, tensor, basis, cells.start, truncation[cells, 1])
            truncation[cells, 1] += asymmetry_norm(tensor, basis)
        if cut := [part.slivers.rows for part in parts if part.slivers is not None]:
            rows = np.unique(np.concatenate(cut))
            truncation[rows, 0] = contrast_in_slivers(read, rows, hooke[rows], physics)
        gradings = []
        if is_graded.any():
            hint = _hint(simplices, read)
            gradings = grading.read_gradings(
                simplices, read, is_graded, hooke, physics, ASYMMETRY, hint
            )
        for own in gradings:
            truncation[own.rows, 1] += own.truncation
    # The interval's own round-off estimate allows for so much.
    allowed = LAST_DIGITS * np.sqrt(np.einsum("cij,cij->c", hooke, hooke)) * ~is_graded
    truncation[:, 1] = np.maximum(truncation[:, 1] - allowed, 0.0)
    material = _with_truncation(simplices, hooke, truncation)
    if simplices.comm.allreduce(bool(gradings), MPI.LOR):
        return replace(material, is_graded=is_graded, gradings=gradings)
    return material


def _with_truncation(simplices: Simplices, hooke: Floats, truncation: Floats) -> Material:
    """The material with its truncation if that is negligible, or else a caveat. Collective."""
    comm, volume = simplices.comm, simplices.geometry.volume
    if not comm.allreduce(bool(truncation.any()), MPI.LOR):
        return Material(hooke, truncation[:, :0].copy(), ())
    varies = truncation[:, 1] != 0
    faint = np.all(
        truncation[varies, 1] <= slivers.NEGLIGIBLE * np.linalg.eigvalsh(hooke[varies])[:, 0]
    )
    lost, kept = total(comm, [volume @ truncation[:, 0] if faint else np.inf, volume.sum()])
    if lost <= slivers.NEGLIGIBLE * kept:
        return Material(hooke, truncation, ())
    caveat = (
        "The material has a layer that is too thin for the mesh to show, a variation inside "
        "cells, or terms that cancel to their last digits, and at its contrast that is not "
        "negligible. The interval leaves it out. For a guarantee, mesh the layer, or give the "
        "material by tags or as a DG0 Function."
    )
    return Material(hooke, truncation[:, :0].copy(), (caveat,))


def _hint(simplices: Simplices, parts: list[Part]) -> str:
    return _AXISYMMETRY if any(_is_weighted_by_radius(simplices, part) for part in parts) else ""


def _is_weighted_by_radius(simplices: Simplices, part: Part) -> bool:
    """Whether a plane stiffness is in proportion to one coordinate. It only words a message."""
    if simplices.dim != 2 or part.kind != "cell":
        return False
    for symbols, factor in part.factors.items():
        if factor.degree and not factor.doubts and all(symbol.axes for symbol in symbols):
            x = polynomials.nodes(2, factor.degree) @ simplices.pieces.x[part.rows]
            for r in np.moveaxis(x + simplices.shift[:2], 2, 0):
                slope = np.sum(factor.values * r, axis=1) / np.sum(r * r, axis=1)
                misfit = degrees.largest(factor.values - slope[:, None] * r)
                if np.all(misfit < 1e-9 * degrees.largest(factor.values)):
                    return True
    return False


def _check_linear(a: Any, integrals: list[tuple[Any, Any]], u: fem.Function | None) -> None:
    """A tangent at a zero state looks like a linear problem, so its values cannot tell."""
    states = {u.count()} if u is not None else set()
    for derivative in extract_type(a, uc.CoefficientDerivative):
        states |= {f.count() for f in extract_coefficients(derivative.ufl_operands[1])}
    for _, integrand in integrals:
        for function in extract_coefficients(integrand):
            if function.count() in states:
                raise UnsupportedError(
                    f"The form `a` depends on the solution '{function.name}', so the problem is "
                    "nonlinear. Only linear elasticity and diffusion can be certified: use small "
                    "strains and a law that does not depend on the solution."
                )


def _check_terms(part: Part, hint: Callable[[], str]) -> None:
    for symbols in part.factors:
        if len(symbols) != 2:
            raise InputError(
                "The form `a` has a term without the trial or the test function. Split the form "
                "with `ufl.system`."
            )
    for symbols in part.factors:
        if is_spring(symbols):
            continue
        if part.kind != "cell":
            raise UnsupportedError(
                "The form `a` has derivatives in a term on facets, as Nitsche's method or a "
                "stiffener has. Use DirichletBC for supports, and mesh a stiffener as a layer."
            )
        if any(len(symbol.axes) != 1 for symbol in symbols):
            raise UnsupportedError(
                "The form `a` has a non-symmetric convection term, or second derivatives. Only "
                "products of first derivatives, and of values, are supported: remove the others."
                + hint()
            )
