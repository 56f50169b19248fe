"""Reads the Hooke tensor of each cell from the bilinear form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl.classes as uc
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_type

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import EPS, Bools, Floats, Ints, chunks
from dolfinx_ddgoal.core.parallel import together, total
from dolfinx_ddgoal.core.physics import Physics
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.model.integrands import forms, grading, tensors
from dolfinx_ddgoal.model.integrands.forms import Part
from dolfinx_ddgoal.model.integrands.interpreter import Symbol
from dolfinx_ddgoal.model.mesh.simplices import Simplices
from dolfinx_ddgoal.model.scalars import degrees, slivers
from dolfinx_ddgoal.model.scalars.formulas import Atom

SUBJECT = "the form `a`"
# The asymmetry that inverting a compliance matrix may leave, as a share of the largest modulus.
ASYMMETRY = 1e-12
# The asymmetry that the rounded constants of a data sheet may leave.
ROUNDED = 1e-2
# The smallest modulus that round-off does not hide, as a share of the largest in the same cell.
SOFTEST = 1e-14
OUT_OF_PLANE = (
    "The mesh is plane but has three coordinates, and {} the z component. Create the mesh with "
    "gdim=2 and certify the in-plane problem; the anti-plane one is scalar diffusion."
)
_AXISYMMETRY = (
    " Axisymmetry, if that is what the factor r means, is supported only for diffusion in a body "
    "that keeps clear of the axis: model a sector in 3D."
)


@dataclass(frozen=True)
class Material:
    """`hooke`, `hooke_noise` and `is_graded` as in `Cells`, and what is inexact about them."""

    hooke: Floats
    noise: Floats
    caveats: tuple[str, ...] = ()
    is_graded: Bools | None = None
    gradings: Sequence[grading.Grading] = ()


def read_bilinear(simplices: Simplices, a: Any, u: fem.Function | None) -> list[Part]:
    """The parts of the bilinear form, if it has only materials and springs. Collective."""
    integrals = forms.lowered(a, SUBJECT)
    _check_linear(a, integrals, u)
    parts = forms.read_parts(simplices, integrals, SUBJECT, {})
    with together(simplices.comm):
        for part in parts:
            _check_terms(part, lambda: _hint(simplices, parts))
    return parts


def is_spring(symbols: tuple[Symbol, ...]) -> bool:
    """Whether a term has both arguments, and no derivative."""
    return [len(symbol.axes) for symbol in symbols] == [0, 0]


def read_material(simplices: Simplices, parts: list[Part], num_components: int) -> Material:
    """The material of each cell. Collective."""
    physics, is_graded = Physics(simplices.dim, num_components), np.zeros(len(simplices), bool)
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
        noise, basis = np.zeros((len(simplices), 2)), physics.strain_basis
        for part in parts:
            noise[part.rows, 1] += part.weights * _variation(part)
        hooke = np.empty((len(simplices), len(basis), len(basis)))
        for cells in chunks(len(hooke), basis[0].size ** 2):
            tensor = _gradient_tensor(parts, cells, num_components, simplices.dim)
            hooke[cells] = _on_strains(simplices, tensor, basis, cells.start)
            noise[cells, 1] += _asymmetry(tensor, basis)
        if cut := [part.slivers.rows for part in parts if part.slivers is not None]:
            rows = np.unique(np.concatenate(cut))
            noise[rows, 0] = _contrast_in_slivers(read, rows, hooke[rows], physics)
        gradings = []
        if is_graded.any():
            hint = _hint(simplices, read)
            gradings = grading.read_gradings(
                simplices, read, is_graded, hooke, physics, ASYMMETRY, hint
            )
        for own in gradings:
            noise[own.rows, 1] += own.noise
    material = _with_noise(simplices, hooke, noise)
    if simplices.comm.allreduce(bool(gradings), MPI.LOR):
        return replace(material, is_graded=is_graded, gradings=gradings)
    return material


def _with_noise(simplices: Simplices, hooke: Floats, noise: Floats) -> Material:
    """The material with its noise if that is negligible, and else with a caveat. Collective."""
    comm, volume = simplices.comm, simplices.geometry.volume
    if not comm.allreduce(bool(noise.any()), MPI.LOR):
        return Material(hooke, noise[:, :0].copy(), ())
    noisy = noise[:, 1] != 0
    faint = np.all(noise[noisy, 1] <= slivers.NEGLIGIBLE * np.linalg.eigvalsh(hooke[noisy])[:, 0])
    lost, kept = total(comm, [volume @ noise[:, 0] if faint else np.inf, volume.sum()])
    if lost <= slivers.NEGLIGIBLE * kept:
        return Material(hooke, noise, ())
    caveat = (
        "The material has a layer that is too thin for the mesh to show, or a variation inside "
        "cells, and at its contrast that is not negligible. The interval leaves it out. For a "
        "guarantee, mesh the layer, or give the material by tags or as a DG0 Function."
    )
    return Material(hooke, noise[:, :0].copy(), (caveat,))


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


def _variation(part: Part) -> Floats:
    """A bound on how far the tensor is from a constant on each cell."""
    factors = part.factors.values()
    if all(factor.degree == 0 and factor.noise is None for factor in factors):
        return np.zeros(1)
    return sum((factor.spread for factor in factors), np.zeros(1))


def _asymmetry(tensor: Floats, basis: Floats) -> Floats:
    """A bound on the norm of what `_on_strains` leaves out, beyond the entries' last digits."""
    mirrors = [tensor.swapaxes(0, 1)]
    if (dim := basis.shape[1]) > 1:
        transposed = np.arange(dim * dim).reshape(dim, dim).T.ravel()
        mirrors += [tensor[transposed], tensor[:, transposed]]
    norm = np.zeros(tensor.shape[2])
    for mirror in mirrors:
        if not np.array_equal(tensor, mirror):
            gap = np.abs(tensor - mirror)
            norm += np.where(gap > 4 * EPS * np.abs(tensor), gap, 0.0).sum(axis=(0, 1)) / 2
    return norm


def _contrast_in_slivers(parts: list[Part], rows: Ints, hooke: Floats, physics: Physics) -> Floats:
    """The mean of max(r, 1/r) − 1 on some cells, where r is the true stiffness over that kept.

    It is infinite where a sliver's material is not positive definite all over its cell.
    """

    def among(part: Part, chosen: Ints) -> Part:
        within, known = np.flatnonzero(np.isin(part.rows, chosen)), dict[Atom, Atom]()
        factors = {symbols: factor.on(within, known) for symbols, factor in part.factors.items()}
        place = np.searchsorted(rows, part.rows[within])
        return replace(part, rows=place, weights=part.weights[within], factors=factors)

    cut = [(part, part.slivers) for part in parts if part.slivers is not None]
    kept = [among(part, rows) for part in parts]
    unchanged = [
        own if part.slivers is None else among(part, np.setdiff1d(rows, part.slivers.rows))
        for part, own in zip(parts, kept, strict=True)
    ]
    least, most = _relative_range(kept, np.ones(len(rows), dtype=bool), hooke, physics)
    mean = np.zeros(len(rows))
    for share, values in slivers.contents([own for _, own in cut], rows):
        if values is None:
            return np.full(len(rows), np.inf)
        changed, is_material = [], np.ones(len(rows), dtype=bool)
        for (part, own), factors in zip(cut, map(forms.present, values), strict=True):
            place = np.searchsorted(rows, own.rows)
            weights = part.weights[np.searchsorted(part.rows, own.rows)]
            stiffness = {s: f for s, f in factors.items() if [len(one.axes) for one in s] == [1, 1]}
            for symbols in factors.keys() - stiffness.keys():
                is_material[place] &= factors[symbols].vanishes
            changed.append(replace(part, rows=place, weights=weights, factors=stiffness))
        low, high = _relative_range(unchanged + changed, share > 0, hooke, physics)
        with np.errstate(all="ignore"):
            contrast = np.maximum(high / least, most / low) - 1
            contrast = np.where(is_material & (low > 0) & (least > 0), contrast, np.inf)
            mean += np.where(share > 0, share * contrast, 0.0)
    return mean


def _relative_range(
    parts: list[Part], among: Bools, hooke: Floats, physics: Physics
) -> tuple[Floats, Floats]:
    """As `grading.relative_range`, with a short way for cells whose material is constant."""
    basis, to_unit = physics.strain_basis, np.linalg.inv(np.linalg.cholesky(hooke))
    parts = [part for part in parts if len(part.rows)]
    flat, spread, varies = basis.reshape(len(basis), -1), np.zeros(len(hooke)), among & False
    tensor = _gradient_tensor(parts, slice(0, len(hooke)), *basis.shape[1:])
    with np.errstate(all="ignore"):
        for part in parts:
            spread[part.rows] += part.weights * _variation(part)
            varies[part.rows] |= grading.varying(part)
        spread = (spread + _asymmetry(tensor, basis)) * np.sum(to_unit**2, axis=(1, 2))
        relative = to_unit @ flat @ np.moveaxis(tensor, 2, 0) @ flat.T @ to_unit.swapaxes(1, 2)
        finite = np.isfinite(relative).all(axis=(1, 2))
        ratios = np.linalg.eigvalsh(np.where(finite[:, None, None], relative, 0.0))
        found = np.array([ratios[:, 0] - spread, ratios[:, -1] + spread])
        if (wanted := varies & among & finite).any():
            graded = grading.relative_range(parts, wanted, hooke, physics)
            found[:, wanted] = np.array(graded)[:, wanted]
    return found[0], found[1]


def _gradient_tensor(parts: list[Part], cells: slice, num_components: int, dim: int) -> Floats:
    """The factor of each pair of derivatives in a range of cells, `(gradients, gradients, cells)`.

    The last axis has length one if the material is plainly the same in all of them.
    """
    tensor, count = np.zeros((num_components * dim,) * 2 + (1,)), cells.stop - cells.start
    for part in parts:
        within = slice(*np.searchsorted(part.rows, (cells.start, cells.stop)))
        weights, rows = part.weights[within], part.rows[within] - cells.start
        if not len(rows):
            continue
        whole = len(rows) == count
        if whole and np.all(weights == 1):
            weights = weights[:1]
        for symbols, factor in part.factors.items():
            outside = [symbol.component >= num_components for symbol in symbols]
            if all(outside):
                continue
            if any(outside):
                raise UnsupportedError(OUT_OF_PLANE.format("the form `a` couples the others to"))
            values = weights * factor.values[within if len(factor.values) > 1 else slice(1), 0]
            if tensor.shape[2] < (len(values) if whole else count):
                tensor = np.repeat(tensor, count, axis=2)
            test, trial = (symbol.component * dim + symbol.axes[0] for symbol in symbols)
            tensor[test, trial, slice(None) if whole else rows] += values
    return tensor


def _on_strains(simplices: Simplices, tensor: Floats, basis: Floats, start: int) -> Floats:
    """Check a tensor on gradients, and restrict it to strains: `(cells, strains, strains)`."""

    def near(bad: Bools) -> str:
        return f"in the cell near {simplices.near(start + int(bad.argmax()))}"

    size = np.abs(tensor).max(axis=(0, 1))
    if (bad := ~np.isfinite(size)).any():
        raise InputError(
            f"A modulus is NaN or infinite {near(bad)}. Check the material data, and that "
            "Poisson's ratio is below 0.5."
        )
    if (bad := size == 0).any():
        raise InputError(
            f"The form `a` gives no stiffness {near(bad)}. Give every cell a positive modulus, or "
            "remove voids from the mesh."
        )
    asymmetry = np.abs(tensor - tensor.swapaxes(0, 1)).max(axis=(0, 1)) / size
    if (bad := asymmetry > ASYMMETRY).any():
        amount = asymmetry[bad.argmax()]
        advice = (
            "Rounded constants from a data sheet do this. Compute the minor Poisson's ratios from "
            "the major ones, as in nu21 = nu12 * E2 / E1, or symmetrise: C = (C + C.T) / 2."
            if amount < ROUNDED
            else "Use a symmetric material tensor: check the order of the indices in Poisson's "
            "ratios, and in Voigt's notation the factor 2 on shear strains."
        )
        raise UnsupportedError(
            f"The form `a` is non-symmetric {near(bad)}, by {amount:.1e} of its largest modulus. "
            + advice
        )
    flat = basis.reshape(len(basis), -1)
    restriction, tensor = np.kron(flat, flat), tensor.reshape(-1, len(size))
    hooke = restriction @ tensor
    if (bad := np.abs(tensor - restriction.T @ hooke).max(axis=0) > ASYMMETRY * size).any():
        raise UnsupportedError(
            f"The form `a` acts on rotations, the skew part of the gradient, {near(bad)}, as a "
            "vector Laplacian or a geometric stiffness does. Write it with sym(grad(u)), or solve "
            "for each component as a scalar."
        )
    hooke = hooke.T.reshape(-1, len(basis), len(basis))
    hooke = (hooke + hooke.swapaxes(1, 2)) / 2
    scaled = hooke / size[:, None, None] - SOFTEST * np.eye(len(basis))
    try:
        np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(scaled)[:, 0]
        raise InputError(
            f"The material is not positive definite {near(lowest == lowest.min())}: a modulus is "
            "negative or zero. Check the signs, and that Poisson's ratio is between -1 and 0.5."
        ) from None
    return hooke
