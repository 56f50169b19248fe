"""The stresses that balance given sources on the reference cell.

A stress is symmetric and polynomial on the split, with continuous traction inside: the element of
Johnson and Mercier at degree 1. It is stored as `(strains, coefficients)`, flattened.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dolfinx_ddgoal.errors import CertificationError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.recovery.stress_space import split
from dolfinx_ddgoal.recovery.stress_space.sources import Moments


@dataclass(frozen=True)
class ReferenceStresses:
    """A right inverse of the cell's equilibrium, and the freedom that it leaves.

    Attributes:
        lift: `(components * moments, stress)` a stress that balances each source. What the sources
            lack to be balanced themselves, a body force without strain energy makes up.
        bubbles: `(bubbles, stress)` stresses that balance nothing.
        tractions: `(unknowns, stress)` the rows of `lift` for the traction moments that the patch
            problems vary, ordered by facet, component and moment.
        products: `(entries, n²)` for the n bubbles and tractions; contracted with the upper
            triangle of a compliance, their energy matrix.
        bubble_products: `(strains², n²)` for the bubbles alone, and a whole compliance.
    """

    lift: Floats
    bubbles: Floats
    tractions: Floats
    products: Floats
    bubble_products: Floats


@cache
def body_on_split(dim: int, degree: int) -> Floats:
    """From the moments of a body force to its coefficients on the split."""
    values = polynomials.orthonormal(degree, polynomials.nodes(dim, degree))
    return values.T @ split.from_nodal(dim, degree, degree)


@cache
def reference_stresses(
    physics: Physics, degree: int, load_degree: int, traction_degree: int | None = None
) -> ReferenceStresses:
    """For unknowns of `degree`, and sources of `load_degree`, which is at least that.

    Args:
        traction_degree: of the tractions that vary, if it is lower.
    """
    if traction_degree is not None:
        whole = reference_stresses(physics, degree, load_degree)
        rows = whole.tractions.reshape(
            (physics.dim + 1) * physics.components, -1, whole.lift.shape[1]
        )
        rows = rows[:, : Moments(physics.dim, traction_degree).per_facet]
        return _with_products(physics, whole.lift, whole.bubbles, np.vstack(list(rows)))
    dim, width = physics.dim, physics.components
    moments = Moments(dim, load_degree)
    low = moments.of_lower(degree)
    solved = _least_norm(physics, degree, _equations(physics, degree)[1])
    lift, bubbles = (split.elevated(rows, dim, degree, load_degree) for rows in solved)
    if load_degree > degree:
        # Balanced sources of the lower degree keep their stress of that degree.
        known = np.zeros((width, moments.size, lift.shape[1]))
        known[:, low] = lift.reshape(width, len(low), -1)
        lift = known.reshape(width * moments.size, -1)
        matrix, data = _equations(physics, load_degree)
        lift = lift + _least_norm(physics, load_degree, data - matrix @ lift.T)[0]
    varied = low[Moments(dim, degree).in_body :].reshape(dim + 1, -1)
    tractions = lift.reshape(width, moments.size, -1)[:, varied].transpose(1, 0, 2, 3)
    tractions = tractions.reshape(-1, lift.shape[1])
    return _with_products(physics, lift, bubbles, tractions)


def _with_products(
    physics: Physics, lift: Floats, bubbles: Floats, tractions: Floats
) -> ReferenceStresses:
    strains = physics.num_strains
    products = _products(np.vstack([bubbles, tractions]), strains).reshape(strains, strains, -1)
    i, j = np.triu_indices(strains)
    products = products[i, j] + (i != j)[:, None] * products[j, i]
    return ReferenceStresses(lift, bubbles, tractions, products, _products(bubbles, strains))


@cache
def free_lift(physics: Physics, degree: int) -> tuple[Floats, Floats, Floats]:
    """`lift`, `bubbles` and `bubble_products` for any divergence on the split and any outflow."""
    terms = split.equilibrium(physics.dim, degree)
    given = np.eye(terms.stacked.shape[2], terms.divergence.shape[2] + terms.outflow.shape[2])
    lift, bubbles = _least_norm(physics, degree, np.kron(np.eye(physics.components), given))
    return lift, bubbles, _products(bubbles, physics.num_strains)


def _products(stresses: Floats, strains: int) -> Floats:
    by_strain = stresses.reshape(len(stresses), strains, stresses.shape[1] // strains)
    pairs = np.tensordot(by_strain, by_strain, (2, 2)).transpose(1, 3, 0, 2)
    return pairs.reshape(strains**2, -1)


def _equations(physics: Physics, degree: int) -> tuple[Floats, Floats]:
    """`matrix @ stress = data @ sources` says −div τ = force, τn = traction, and no inner jump."""
    dim, width = physics.dim, physics.components
    terms, moments = split.equilibrium(dim, degree), Moments(dim, degree)
    matrix = np.einsum("eai,icr->arec", physics.strain_basis, terms.stacked)
    data = np.zeros((matrix.shape[1], moments.size))
    body, outflow = terms.divergence.shape[2], terms.outflow.shape[2]
    data[:body, : moments.in_body] = -body_on_split(dim, degree - 1).T
    data[body : body + outflow, moments.in_body :] = np.eye(outflow)
    return matrix.reshape(width * len(data), -1), np.kron(np.eye(width), data)


def _least_norm(physics: Physics, degree: int, data: Floats) -> tuple[Floats, Floats]:
    """One solution per column of `data`, as rows, and the solutions of the homogeneous problem."""
    dim, width = physics.dim, physics.components
    matrix = _equations(physics, degree)[0]
    left, values, right = np.linalg.svd(matrix)
    rank = len(matrix) - physics.num_rigid_modes
    rigid = left[:, rank:]
    body = np.arange(len(matrix) // width) < split.equilibrium(dim, degree).divergence.shape[2]
    inertia = rigid * np.tile(body, width)[:, None]
    data = data - inertia @ np.linalg.solve(rigid.T @ inertia, rigid.T @ data)
    inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
    stresses = inverse @ data
    stresses += inverse @ (data - matrix @ stresses)
    if np.abs(matrix @ stresses - data).max() > 1e-11 * np.abs(data).max():
        raise CertificationError(f"No stress of degree {degree} balances the reference cell.")
    return stresses.T, right[rank:]
