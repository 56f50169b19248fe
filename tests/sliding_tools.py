"""Models on sliding supports whose answers are known."""

from dataclasses import replace

import numpy as np
import ufl
from scipy.spatial.transform import Rotation

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.grids import grid_mesh
from dolfinx_ddgoal.gallery.regions import boundary_measure, constant, plane

from curved_tools import Body
from solver_tools import comm

sliding = ddg.supports.sliding


def rotation(dim, seed=0):
    spin = np.random.default_rng(seed).normal(size=3) * [dim == 3, dim == 3, 1]
    return Rotation.from_rotvec(spin).as_matrix()


def turned_plate(dim, n=2, seed=0):
    """The holed plate, turned and on sliding supports; and the turn."""
    case = ddg.gallery.holed_plate(n, cell="triangle" if dim == 2 else "tetrahedron", comm=comm)
    planes = [boundary_measure(case.msh, plane(axis, 0)) for axis in range(dim)]
    end, turn = boundary_measure(case.msh, plane(0, 4)), rotation(dim, seed)
    case.msh.geometry.x[:] = case.msh.geometry.x @ turn.T
    L = ufl.dot(constant(case.msh, turn[:dim, 0]), ufl.TestFunction(case.V)) * end
    return replace(case, L=L, bcs=[*map(sliding, planes)], goals={"compliance": L}), turn[
        :dim, :dim
    ]


class Tube(Body):
    """A sector of the tube 1 < r < 2, under a unit inner pressure, in a rigid sleeve.

    It slides on its cuts, and in 3D on both ends. `exact` is the solution u = A (r − 4 / r).
    """

    def __init__(self, dim=2, order=2, n=4, angle=np.pi / 3):
        def wrap(x):
            radius, turn = 1 + x[0], 0.25 + angle * x[1]
            return np.vstack([radius * np.cos(turn), radius * np.sin(turn), x[2:]])

        axes = [np.linspace(0, 1, count + 1) for count in (n // 2, n, 1)[:dim]]
        super().__init__(bent(grid_mesh(comm, axes), order, wrap))
        self.angle, self.wrap = angle, wrap
        self.sleeve, self.bore = (self.on(lambda x, r=r: np.hypot(*x[:2]) - r) for r in (2, 1))
        self.cuts = [self.on(lambda x, t=t: np.arctan2(x[1], x[0]) - 0.25 - t) for t in (0, angle)]
        ends = [self.on(lambda x, z=z: x[2] - z) for z in (0, 1)[: 2 * (dim - 2)]]
        self.bcs = [sliding(face) for face in (self.sleeve, *self.cuts, *ends)]
        self.L = -ufl.dot(self.n, self.v) * self.bore
        lame, mu = float(self.material.lmbda), float(self.material.mu)
        self.A = -1 / (2 * (lame + mu) + 8 * mu)
        self.compliance = -3 * self.A * angle
        self.sleeve_pressure = -self.A * (2 * (lame + mu) + 2 * mu)

    def on(self, distance):
        return boundary_measure(self.msh, lambda x: np.abs(distance(x)) < 1e-9)
