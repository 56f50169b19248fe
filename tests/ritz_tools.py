"""Polynomials, rules and Ritz values in plain NumPy, which share no code with the package."""

from itertools import combinations, product

import basix
import numpy as np
import scipy.linalg

SIMPLEX = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def monomials(x, degree):
    """Values `(points, n)` and gradients `(points, n, dim)` at `(points, dim)`."""
    dim = x.shape[1]
    powers = np.array([p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree])
    lowered = np.maximum(powers[:, None] - np.eye(dim, dtype=int), 0)
    table, axes = x[..., None] ** np.arange(degree + 1), np.arange(dim)
    return table[:, axes, powers].prod(axis=-1), powers * table[:, axes, lowered].prod(axis=-1)


def rule(corners, degree):
    """The points and weights of a straight simplex, which may be a facet."""
    edges = corners[1:] - corners[0]
    points, weights = basix.make_quadrature(SIMPLEX[len(edges)], degree)
    return corners[0] + points @ edges, weights * np.sqrt(np.linalg.det(edges @ edges.T))


def boundary_rule(corners, degree):
    rules = [rule(np.array(facet), degree) for facet in combinations(corners, len(corners) - 1)]
    return tuple(np.concatenate(arrays) for arrays in zip(*rules, strict=True))


def strain_basis(dim, scalar):
    """Orthonormal, `(strains, components, dim)`."""
    unit = np.eye(dim)
    if scalar:
        return unit[:, None]
    pairs = [np.outer(unit[i], unit[j]) for i in range(dim) for j in range(i + 1)]
    return np.array([(p + p.T) / np.linalg.norm(p + p.T) for p in pairs])


def rigid_modes(x, scalar):
    """`(points, components, modes)`."""
    if scalar:
        return np.ones((len(x), 1, 1))
    unit = np.eye(x.shape[1])
    turns = [np.outer(x @ a, b) - np.outer(x @ b, a) for a, b in combinations(unit, 2)]
    return np.stack([*(a + 0 * x for a in unit), *turns], axis=-1)


def gram(weights, first, second):
    """For two sets of fields, `(points, components, fields)`."""
    return np.tensordot(weights[:, None, None] * first, second, ((0, 1), (0, 1)))


class Ritz:
    """Polynomials on one body, given by a rule: orthonormal in ‖ε‖, and with no rigid part."""

    def __init__(self, x, weights, degree, scalar):
        self.degree, self.scalar = degree, scalar
        self.centre = weights @ x / weights.sum()
        self._to_unit = np.linalg.inv(np.linalg.cholesky(np.cov(x.T, aweights=weights))) / 2
        slopes = monomials((x - self.centre) @ self._to_unit.T, degree)[1] @ self._to_unit
        strains = np.einsum("sai,qni->qsan", strain_basis(x.shape[1], scalar), slopes)
        strains = strains.reshape(*strains.shape[:2], -1)
        modes = rigid_modes(x - self.centre, scalar)
        energies, vectors = scipy.linalg.eigh(gram(weights, strains, strains))
        self._mix = vectors[:, modes.shape[2] :] / np.sqrt(energies[modes.shape[2] :])
        self._rigid = np.linalg.solve(
            gram(weights, modes, modes), gram(weights, modes, self._whole(x))
        )

    def _whole(self, x):
        values = monomials((x - self.centre) @ self._to_unit.T, self.degree)[0]
        return np.moveaxis(
            values @ self._mix.reshape(-1, values.shape[1], self._mix.shape[1]), 0, 1
        )

    def __call__(self, x):
        """`(points, components, fields)`."""
        return self._whole(x) - rigid_modes(x - self.centre, self.scalar) @ self._rigid

    def greatest_norm(self, x, weights):
        """The greatest L² norm, by that rule, of a field with ‖ε‖ = 1."""
        return np.sqrt(np.linalg.eigvalsh(gram(weights, self(x), self(x)))[-1])
