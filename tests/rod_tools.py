"""Exact linearised stresses under a rod's weight, and the search's problems for them."""

import numpy as np
import ufl
from gauge_tools import comm, von_mises

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.reader import read_model

from curved_tools import slope
from search_tools import Problem


def rules(a, bcs, goal, degree):
    """Each place where the goal reads the fit, with this rank's points and weights for it."""
    model = read_model(a, 0, goal.columns(), bcs=bcs)
    points, shares = polynomials.quadrature(model.cells.dim, degree)
    for rod in dict.fromkeys(column.gauge for column in goal.columns()):
        weight = model.weights[rod]
        cells, mass = model.cells[weight.rows], np.zeros(0)
        if len(cells):
            table = polynomials.lagrange(1 + cells.order, points)
            mass = (weight.values @ table.T) * Maps.of(cells.x, cells.bend).density(points) * shares
        x = (cells.places(slice(None), points) + model.shift).reshape(-1, cells.dim).T
        if cells.axis is not None:
            mass = mass.ravel() * x[cells.axis.radial]
        yield np.add(rod.point, rod.at * np.subtract(rod.end, rod.point)), x, mass.ravel()


def linearised(a, bcs, goal, stress, degree=14):
    """The goal's value for a function that gives `(3, 3, points)`. It checks the weight too."""
    values = []
    for place, x, mass in rules(a, bcs, goal, degree):
        moments = comm.allreduce(np.append(mass.sum(), x @ mass))
        assert np.abs(moments - [1, *place]).max() < 1e-12
        values.append(von_mises(comm.allreduce(stress(x) @ mass)))
    return max(values)


class LinearisedProblem(Problem):
    """A draw of elasticity, with a line that may start on a face, or run along one."""

    def _goals(self):
        super()._goals()
        dice, dim = self.dice, self.dim
        start, end = dice.rng.uniform(0.05, 0.25, dim), dice.rng.uniform(0.45, 0.8, dim)
        face = dice.rng.integers(dim)
        start[face] *= dice.chance(0.4)
        end[face] *= dice.chance(0.8)
        radius = np.linalg.norm(end - start) * (dice.one_of(0.3, 0.6, 0.99) if dim == 2 else 0.99)
        self._factor, bending = dice.field(), dice.chance(0.7)
        stress = self._factor(ufl, self.x) * ufl.sym(ufl.grad(self.v))
        self.goals["linearised"] = ddg.goals.linearised_stress(
            stress, start, end, radius, bending=bending, out_of_plane=0 if dim == 2 else None
        )
        self.tags.append(f"{self.goals['linearised']}, {bending=}")

    def exact_values(self, degree):
        def stress(x):
            gradient = np.stack([slope(self._at, axis)(x) for axis in range(self.dim)], axis=1)
            strain = self._factor(np, x) * (gradient + gradient.swapaxes(0, 1)) / 2
            return np.pad(strain, [(0, 3 - self.dim)] * 2 + [(0, 0)])

        value = linearised(self.a, self.bcs, self.goals["linearised"], stress, degree)
        return super().exact_values(degree) | {"linearised": value}
