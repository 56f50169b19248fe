"""The constants of docs/theory/axisymmetry.md, computed afresh in plain NumPy."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy.linalg import null_space

from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.mesh.distortion import CONSTANTS, MODEL_SIMPLEX
from dolfinx_ddgoal.mesh.near_axis import WEIGHTED_CONSTANTS

HEIGHT, DEGREE = 0.75**0.5, 3
POWERS = np.array([p for p in product(range(DEGREE + 1), repeat=2) if sum(p) <= DEGREE])


def monomials(x, derivative=(0, 0)):
    factor = np.prod(POWERS ** np.array(derivative), axis=1)
    return factor * np.prod(x[:, None] ** np.maximum(POWERS - derivative, 0), axis=2)


def rule(corners):
    """Collapsed at the lowest corner, where 1/λ may be singular."""
    apex, b, c = corners[np.argsort(corners[:, 1])]
    if b[1] == 0:
        apex, c = c, apex
    x, w = np.polynomial.legendre.leggauss(20)
    s, t = (own.reshape(-1, 1) for own in np.meshgrid((x + 1) / 2, (x + 1) / 2))
    area = abs(np.linalg.det([b - apex, c - apex]))
    return apex + s * ((1 - t) * b + t * c - apex), area * s[:, 0] * np.outer(w, w).ravel() / 4


def piecewise_rigid_part(physics):
    """B, from stresses that vanish on the base and balance each piecewise rigid force."""
    a, b, c = MODEL_SIMPLEX[2]
    ab, bc, ca = (a + b) / 2, (b + c) / 2, (c + a) / 2
    children = np.array([[a, ab, ca], [ab, b, bc], [ca, bc, c], [ab, bc, ca]])
    parts = [np.array([*e, own.mean(axis=0)]) for own in children for e in combinations(own, 2)]
    basis, modes = physics.strain_basis, physics.num_rigid_modes
    size, along = len(basis) * len(POWERS), np.linspace(0, 1, DEGREE + 1)[:, None]
    energy, mass = np.zeros((12 * size,) * 2), np.zeros((4 * modes,) * 2)
    rows, data, edges = [], [], {}

    def placed(k, block):
        return np.pad(block.reshape(-1, size), [(0, 0), (k * size, (11 - k) * size)])

    for k, corners in enumerate(parts):
        (x, w), centre = rule(corners), corners.mean(axis=0)
        own, child = slice(k * size, (k + 1) * size), slice(k // 3 * modes, (k // 3 + 1) * modes)
        table, rigid = monomials(x - centre), physics.rigid_modes(x)
        energy[own, own] = np.kron(np.eye(len(basis)), table.T * (w * HEIGHT / x[:, 1]) @ table)
        mass[child, child] += np.einsum("q,qam,qan->mn", w, rigid, rigid)
        slopes = np.array([monomials(x[::23] - centre, d) for d in ((1, 0), (0, 1))])
        rows.append(placed(k, np.einsum("eai,iqn->qaen", basis, slopes)))
        data.append(np.zeros((len(rows[-1]), 4 * modes)))
        data[-1][:, child] = rigid[::23].reshape(-1, modes)
        for p, q in combinations(sorted(map(tuple, corners.round(14))), 2):
            table = monomials(p + along * np.subtract(q, p) - centre)
            block = np.einsum("eai,i,qn->qaen", basis, [q[1] - p[1], p[0] - q[0]], table)
            if p[1] == q[1] == 0:
                block = np.kron(np.eye(len(basis)), table)
            edges[p, q] = placed(k, block) - edges.get((p, q), 0)
    matrix = np.vstack([*rows, *edges.values()])
    forces = null_space(np.tile(np.eye(modes), 4) @ mass)
    forces = forces @ np.linalg.inv(np.linalg.cholesky(forces.T @ mass @ forces)).T
    right = np.vstack(data) @ forces
    right = np.pad(right, [(0, len(matrix) - len(right)), (0, 0)])
    stress, free = np.linalg.lstsq(matrix, right, 1e-11)[0], null_space(matrix, 1e-11)
    stress -= free @ np.linalg.solve(free.T @ energy @ free, free.T @ energy @ stress)
    assert np.abs(matrix @ stress - right).max() < 1e-9
    return np.sqrt(np.linalg.eigvalsh(stress.T @ energy @ stress)[-1])


@pytest.mark.parametrize("is_scalar", [False, True])
def test_the_weighted_constants_are_rounded_up(is_scalar):
    physics = Physics(2, 1 if is_scalar else 2)
    in_body, on_side = WEIGHTED_CONSTANTS[is_scalar]
    needed = np.sqrt(2) * piecewise_rigid_part(physics)

    # The largest value at the corner of a rigid motion of unit norm on the top child.
    x, w = rule((MODEL_SIMPLEX[2] + MODEL_SIMPLEX[2][2]) / 2)
    rigid, at_corner = physics.rigid_modes(x), physics.rigid_modes(np.zeros(2))
    gram = np.einsum("q,qam,qan->mn", w, rigid, rigid)
    reach = np.sqrt(np.linalg.eigvalsh(at_corner @ np.linalg.solve(gram, at_corner.T))[-1])
    plain, trace = CONSTANTS[2, is_scalar]
    on_trace = trace + reach * (in_body + 1.5 * np.sqrt(5) * (1 + np.sqrt(2)) * plain)
    assert needed <= in_body <= 1.01 * needed
    assert on_trace <= on_side <= 1.01 * on_trace
