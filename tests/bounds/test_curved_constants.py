"""The constants of the remainder, derived again from above and from below."""

from collections import defaultdict
from itertools import combinations, permutations

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from dolfinx_ddgoal.mesh.distortion import CONSTANTS, MODEL_SIMPLEX

from ritz_tools import Ritz, boundary_rule, gram, monomials, rigid_modes, rule, strain_basis

# The half-size copies. "02" is the middle of the edge from vertex 0 to vertex 2.
COPIES = {
    2: "00 01 02, 01 11 12, 02 12 22, 01 02 12",
    3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "02 13 01 03, 02 13 03 23, 02 13 23 12, 02 13 12 01",
}


def copies(dim):
    ends = [[list(map(int, pair)) for pair in copy.split()] for copy in COPIES[dim].split(",")]
    return MODEL_SIMPLEX[dim][np.array(ends)].mean(axis=2)


def distances(corners):
    return np.linalg.norm(corners[:, None] - corners, axis=2)


def sides(simplices):
    """For each facet its corners, and the one or two simplices that have it."""
    found = defaultdict(list)
    for number, corners in enumerate(simplices):
        for facet in combinations(corners.round(13).tolist(), len(corners) - 1):
            found[tuple(sorted(map(tuple, facet)))].append(number)
    return [(np.array(facet), owners) for facet, owners in found.items()]


def lifted_energies(dim, forces, degree):
    """The Gram matrix of stresses that balance `forces(copy, x)` exactly, with a free boundary.

    They are polynomial on the barycentric split of each copy.
    """
    parts = [
        np.vstack([facet, copy.mean(axis=0)])
        for copy in copies(dim)
        for facet in combinations(copy, dim)
    ]
    basis, scales = strain_basis(dim, scalar=False), []
    for part in parts:
        x, weights = rule(part, 2 * degree)
        values = monomials(x - part.mean(axis=0), degree)[0]
        scales.append(np.linalg.inv(np.linalg.qr(np.sqrt(weights)[:, None] * values, "r")))

    def shapes(number, x):
        values, slopes = monomials(x - parts[number].mean(axis=0), degree)
        return values @ scales[number], slopes.swapaxes(1, 2) @ scales[number]

    def tests(corners, degree):
        """Points, and the weights of the moments against all polynomials of that degree."""
        x, weights = rule(corners, 2 * degree)
        local = (x - corners[0]) @ np.linalg.pinv(corners[1:] - corners[0])
        root = np.sqrt(weights)[:, None]
        return x, root * np.linalg.qr(root * monomials(local, degree)[0])[0]

    blocks, loads = [], []
    for number, part in enumerate(parts):
        x, moments = tests(part, degree - 1)
        block = np.einsum("qm,sai,qin->masn", moments, basis, shapes(number, x)[1], optimize=True)
        blocks.append({number: block})
        loads.append(-np.tensordot(moments, forces(number // (dim + 1), x), (0, 0)))
    for facet, owners in sides(parts):
        x, moments = tests(facet, degree)
        on_normal = basis @ scipy.linalg.null_space(facet[1:] - facet[0])[:, 0]
        blocks.append(
            {
                number: sign * np.einsum("mn,sa->masn", moments.T @ shapes(number, x)[0], on_normal)
                for sign, number in zip((1, -1), owners, strict=False)
            }
        )
        loads.append(np.zeros((moments.shape[1], *loads[0].shape[1:])))
    grid = np.full((len(blocks), len(parts)), None)
    for row, own in enumerate(blocks):
        for number, block in own.items():
            grid[row, number] = scipy.sparse.coo_array(block.reshape(len(block) * dim, -1))
    balance, load = scipy.sparse.block_array(grid).tocsr(), np.concatenate(loads)
    load = load.reshape(balance.shape[0], -1)

    # The equations are redundant, so solve a shifted system and refine.
    normal = balance @ balance.T + 1e-7 * scipy.sparse.eye_array(len(load))
    factor = scipy.sparse.linalg.splu(normal.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    stress = np.zeros((balance.shape[1], load.shape[1]))
    for _ in range(4):
        stress += balance.T @ factor.solve(load - balance @ stress)
    assert np.abs(load - balance @ stress).max() < 1e-10
    return stress.T @ stress


def from_above(dim):
    """With P the projection on piecewise rigid fields, w − Πw = (Pw − Πw) + (w − Pw).

    The coefficients of the first part are works of lifted stresses on ε(w). The second obeys the
    same inequalities on the copies, with C / 2 and C_T / √2, and is orthogonal to the first in S.
    """
    pieces = copies(dim)
    rules = [rule(piece, 2) for piece in pieces]
    masses = [gram(w, rigid_modes(x, False), rigid_modes(x, False)) for x, w in rules]
    fields = scipy.linalg.null_space(np.hstack(masses))
    fields = fields @ np.linalg.inv(
        np.linalg.cholesky(fields.T @ scipy.linalg.block_diag(*masses) @ fields).T
    )

    def forces(copy, x):
        return rigid_modes(x, False) @ np.split(fields, len(pieces))[copy]

    energies, on_boundary = lifted_energies(dim, forces, degree=3), 0
    for facet, owners in sides(pieces):
        if len(owners) == 1:
            x, weights = rule(facet, 2)
            on_boundary += gram(weights, forces(owners[0], x), forces(owners[0], x))
    root = np.linalg.cholesky(energies)
    B, B_T = np.sqrt(np.linalg.eigvalsh([energies, root.T @ on_boundary @ root])[:, -1])
    return np.array([B / np.sqrt(1 - 1 / 4), B_T / (1 - np.sqrt(1 / 2))])


def from_below(dim, scalar):
    corners, degree = MODEL_SIMPLEX[dim], 5
    inside, rim = rule(corners, 2 * degree), boundary_rule(corners, 2 * degree)
    ritz = Ritz(*inside, degree, scalar)
    return np.array([ritz.greatest_norm(*inside), ritz.greatest_norm(*rim)])


@pytest.mark.parametrize("dim", [2, 3])
def test_the_model_simplex_is_tiled_by_half_size_copies(dim):
    whole = MODEL_SIMPLEX[dim]
    assert distances(whole).max() == pytest.approx(1, rel=1e-15)
    for copy in copies(dim):
        turned = (distances(np.array(corners)) for corners in permutations(copy))
        assert any(np.allclose(2 * own, distances(whole), atol=1e-14) for own in turned)
    outer = [rule(facet, 0)[1].sum() for facet, owners in sides(copies(dim)) if len(owners) == 1]
    assert sum(outer) == pytest.approx(boundary_rule(whole, 0)[1].sum(), rel=1e-12)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_elastic_constants(dim):
    below, above = from_below(dim, scalar=False), from_above(dim)
    assert np.all(below < above)
    assert np.all(above <= CONSTANTS[dim, False])
    assert CONSTANTS[dim, False] == pytest.approx(above, rel=1e-2)
    assert CONSTANTS[dim, False][0] < 1.15 * below[0]


@pytest.mark.parametrize("dim", [2, 3])
def test_the_scalar_constants(dim):
    """Payne and Weinberger's C, and the divergence theorem for w² (x − incentre)."""
    corners = MODEL_SIMPLEX[dim]
    areas = np.array([rule(np.delete(corners, k, axis=0), 0)[1].sum() for k in range(dim + 1)])
    r = dim * rule(corners, 0)[1].sum() / areas.sum()
    R = np.linalg.norm(corners - areas @ corners / areas.sum(), axis=1).max()
    C = distances(corners).max() / np.pi
    above = np.array([C, np.sqrt((dim * C**2 + 2 * R * C) / r)])
    assert np.all(from_below(dim, scalar=True) < above)
    assert np.all(above <= CONSTANTS[dim, True])
    assert CONSTANTS[dim, True] == pytest.approx(above, rel=1e-3)
