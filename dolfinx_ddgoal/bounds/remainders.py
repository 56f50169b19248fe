"""Bounds on the stress that would balance what σ̂ leaves of the load on each cell.

See docs/theory/curved.md. Curved cells and data that are not polynomial fill the same slot.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.fem.cells import Load
from dolfinx_ddgoal.fem.rings import RingIntegrals
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, chunks
from dolfinx_ddgoal.mesh.distortion import CONSTANTS, Distortion, flexibility, model_geometry
from dolfinx_ddgoal.mesh.near_axis import Lifting
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.stress_space.mapped import Leftover
from dolfinx_ddgoal.solvers.fields import Fields


@dataclass(frozen=True)
class Remainders:
    """What the certificate allows for, beside the stress that it has integrated.

    Attributes:
        delta: `(cells, columns)` δ_K, the norm of a stress on K that makes σ̂ admissible.
        quadrature: `(loads, columns)` this rank's part of what quadrature leaves out of each goal.
    """

    delta: Floats
    quadrature: Floats

    @classmethod
    def of_loads(cls, mesh: GluedMesh, fields: Fields) -> "Remainders":
        """For what the polynomials that stand for the loads and the supports' forces leave out."""
        count, columns = len(mesh.cells), len(mesh.cells.loads)
        delta = np.zeros((count, columns))
        for remainders in mesh.remainders, *(own.remainders for own in fields.support_forces):
            has_remainder = np.zeros(count, dtype=bool)
            for remainder in remainders:
                for array in (remainder.force, remainder.prestress, remainder.traction):
                    has_remainder |= array.any(axis=tuple(range(1, array.ndim)))
            rows = np.flatnonzero(has_remainder)
            for part in chunks(len(rows), 2**10):
                delta[rows[part]] += lifted(
                    mesh, rows[part], _leftover(mesh, remainders, rows[part])
                )
        return cls(delta, np.zeros((mesh.cells.num_loads, columns)))


def lifted(mesh: GluedMesh, rows: Ints, leftover: Leftover) -> Floats:
    """δ_K for sources that do no work on the cell's rigid modes, `(rows, columns)`."""
    physics, maps = mesh.cells.physics, mesh.integrals.maps[rows]
    if isinstance(rings := mesh.integrals, RingIntegrals):
        own = Lifting.of(rings, rows)
        delta = own.force[:, None] * leftover.force
        delta += np.einsum("cf,ckf->ck", own.traction, leftover.traction)
        return delta + np.where(leftover.flux > 0, own.flux[:, None], 0.0) * leftover.flux
    model = model_geometry(physics.dim)
    in_body, on_boundary = CONSTANTS[physics.dim, physics.is_scalar]
    distortion = Distortion.of(maps, physics)
    forces = in_body * leftover.force / np.sqrt(model.volume[0])
    forces += on_boundary * np.sqrt(leftover.traction**2 @ (1 / model.areas[0]))
    margin = np.where(distortion.coupling < 1, 1 - distortion.coupling, np.nan)[:, None]
    factor = distortion.skew * flexibility(maps, mesh.compliance[rows], physics)
    return factor[:, None] * (forces / margin + leftover.flux / np.sqrt(model.volume[0]))


def _leftover(mesh: GluedMesh, remainders: tuple[Load, ...], rows: Ints) -> Leftover:
    """The norms of the remainders, by the triangle inequality over their components."""
    geometry, physics = mesh.geometry[rows], mesh.cells.physics
    edges = model_geometry(physics.dim).jacobian[0]
    pull = physics.on_forces(edges @ mesh.integrals.nearest_affine.inverse[rows])
    first, second = np.linalg.norm(pull, axis=1), np.linalg.norm(edges @ geometry.inverse, axis=1)
    force, prestress, traction = (
        np.array([getattr(remainder, name)[rows] for remainder in remainders])
        for name in ("force", "prestress", "traction")
    )
    return Leftover(
        np.einsum("kcna,ca,c->ck", force, first, geometry.volume),
        np.einsum("kcfna,ca,cf->ckf", traction, first, geometry.areas),
        np.einsum("kcnai,ca,ci,c->ck", prestress, first, second, geometry.volume),
    )
