"""Reads the Hooke tensor of each cell from the bilinear form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl.classes as uc
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_type

from dolfinx_ddgoal.core.arrays import Bools, Floats, chunks
from dolfinx_ddgoal.core.geometry import strain_basis
from dolfinx_ddgoal.core.parallel import together
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.model import degrees, forms, messages
from dolfinx_ddgoal.model.forms import Part
from dolfinx_ddgoal.model.piecewise import anywhere
from dolfinx_ddgoal.model.simplices import Simplices

SUBJECT = "the form `a`"
# The asymmetry that inverting a compliance matrix may leave, as a share of the largest modulus.
ASYMMETRY = 1e-12
# The smallest modulus that round-off does not hide, as a share of the largest in the same cell.
SOFTEST = 1e-14
OUT_OF_PLANE = (
    "The mesh is plane but has three coordinates, and {} the z component. Create the mesh with "
    "gdim=2 and certify the in-plane problem; the anti-plane one is scalar diffusion."
)
_AXISYMMETRY = " Axisymmetry is not supported either: model a sector in 3D."


@dataclass(frozen=True)
class Material:
    """`hooke` and `hooke_noise` as in `Cells`, and what is inexact about them."""

    hooke: Floats
    noise: Floats
    caveats: tuple[str, ...]


def read_material(
    simplices: Simplices, a: Any, num_components: int, u: fem.Function | None
) -> Material:
    """The material of each cell. Collective."""
    integrals = forms.lowered(a, SUBJECT)
    _check_linear(a, integrals, u)
    parts = forms.read_parts(simplices, integrals, SUBJECT, {})
    hint = _AXISYMMETRY if simplices.dim == 2 and extract_type(a, uc.SpatialCoordinate) else ""
    with together(simplices.comm):
        for part in parts:
            _check_terms(part, hint)
    with together(simplices.comm):
        for part in parts:
            _check_constant(simplices, part, hint)
        basis = strain_basis(simplices.dim, num_components)
        hooke = np.empty((len(simplices), len(basis), len(basis)))
        for cells in chunks(len(hooke), basis[0].size ** 2):
            tensor = _gradient_tensor(parts, cells, num_components, simplices.dim)
            hooke[cells] = _on_strains(simplices, tensor, basis, cells.start)
    return Material(hooke, np.zeros(len(hooke)), ())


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


def _check_terms(part: Part, hint: str) -> None:
    for symbols in part.factors:
        orders = [len(symbol.axes) for symbol in symbols]
        if len(symbols) != 2:
            raise InputError(
                "The form `a` has a term without the trial or the test function. Split the form "
                "with `ufl.system`."
            )
        if part.kind != "cell":
            raise UnsupportedError(
                "The form `a` has a term on facets, such as a Robin condition, an elastic "
                "foundation, or a penalty or Nitsche term. Use DirichletBC for supports, or mesh "
                "a spring as a thin layer of material."
            )
        if orders == [0, 0]:
            raise UnsupportedError(
                "The form `a` has a mass or reaction term, without derivatives. Only static "
                "elasticity and pure diffusion are supported: remove it." + hint
            )
    for symbols in part.factors:
        if any(len(symbol.axes) != 1 for symbol in symbols):
            raise UnsupportedError(
                "The form `a` has a non-symmetric convection term, or second derivatives. Only "
                "products of first derivatives are supported: remove the others." + hint
            )


def _check_constant(simplices: Simplices, part: Part, hint: str) -> None:
    if all(factor.degree == 0 and not factor.doubts for factor in part.factors.values()):
        return
    size = np.zeros(len(part.rows))
    for factor in part.factors.values():
        size = np.maximum(size, degrees.largest(factor.values))
    for factor in part.factors.values():
        varies = degrees.largest(factor.values - factor.values[:, :1]) > degrees.ROUND_OFF * size
        varies = varies | anywhere(factor.doubts)
        if varies.any():
            cause = f", through {messages.listing(factor.doubts)}" if factor.doubts else ""
            raise UnsupportedError(
                f"The material varies inside the cell near "
                f"{simplices.near(part.rows[varies.argmax()])}{cause}. It must be constant on each "
                "cell: interpolate it into a DG0 Function, or mesh the interface." + hint
            )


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
    if (bad := np.abs(tensor - tensor.swapaxes(0, 1)).max(axis=(0, 1)) > ASYMMETRY * size).any():
        raise UnsupportedError(
            f"The form `a` is non-symmetric {near(bad)}. Use a symmetric material tensor; in "
            "Voigt's notation, mind the factor 2 on shear strains."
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
