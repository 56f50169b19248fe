"""Curved parts as Gmsh meshes them, with no optimiser."""

import time
from typing import Any

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.regions import boundary_measure, roller, support

# For the true shapes, by NGSolve with cells of order 5 or more.
_REFERENCES = {"holed": 11.253043723, "le1": 0.012167471931, "holed3d": 11.214155}


def _mesh(name: str, size: float, turn: int, order: int, quadrilaterals: bool = False) -> Any:
    """One of the parts with a reference, or the STEP file of that name."""
    if not gmsh.isInitialized():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.clear()
    options = {"General.Terminal": 0, "Mesh.MeshSizeMax": size, "Mesh.MeshSizeFromCurvature": turn}
    options |= {"Mesh.RecombineAll": quadrilaterals, "Mesh.RecombinationAlgorithm": 3}
    for option, value in options.items():
        gmsh.option.setNumber(option, value)
    occ = gmsh.model.occ
    if name == "holed":
        occ.cut([(2, occ.addRectangle(0, 0, 0, 4, 2))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
    elif name == "le1":
        ring = occ.cut([(2, occ.addDisk(0, 0, 0, 3.25, 2.75))], [(2, occ.addDisk(0, 0, 0, 2, 1))])
        occ.intersect(ring[0], [(2, occ.addRectangle(0, 0, 0, 4, 4))])
    elif name == "holed3d":
        occ.cut([(3, occ.addBox(0, 0, 0, 4, 2, 1))], [(3, occ.addCylinder(0, 0, 0, 0, 0, 1, 1))])
    else:
        occ.importShapes(name)
    occ.synchronize()
    dim = gmsh.model.getDimension()
    gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)], 1)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    return model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=dim).mesh


def _problem(name: str, msh: Any) -> tuple[ufl.Form, ufl.Form, ufl.Form, list]:
    V, u, v = displacements(msh, 2)
    a = Isotropic.of(msh, 1.0 if name.startswith("holed") else 210e3).work(u, v) * ufl.dx

    def at(axis: int, position: float) -> Any:
        return lambda x: np.abs(x[axis] - position) < 1e-6

    if name not in _REFERENCES:
        bottom, top = msh.geometry.x[:, 2].min(), msh.geometry.x[:, 2].max()
        ds = boundary_measure(msh, at(2, top))
        return a, -v[2] * ds, ddg.goals.mean(v[2], ds), [support(V, at(2, bottom))]
    if name == "le1":
        outer = boundary_measure(msh, lambda x: np.hypot(x[0] / 3.25, x[1] / 2.75) > 1 - 1e-6)
        L = 10 * ufl.dot(ufl.FacetNormal(msh), v) * outer
    else:
        L = v[0] * boundary_measure(msh, at(0, 4))
    return a, L, L, [roller(V, axis, at(axis, 0)) for axis in range(msh.topology.dim)]


def _timed(problem: tuple, **options: Any) -> tuple[ddg.Result, float]:
    started = time.process_time()
    result = ddg.solve(*problem[:3], bcs=problem[3], quiet=True, **options)
    return result, time.process_time() - started


def compliance(name: str, rtol: float, **mesh: Any) -> dict[str, Any]:
    """The effectivity as meshed, the run to a tolerance, and the gap to the true shape."""
    problem = _problem(name, _mesh(name, **mesh))
    first, _ = _timed(problem)
    last, seconds = _timed(problem, rtol=rtol, max_dofs=100_000)
    error, finest = first.forward_error, last
    if last.half_width > first.half_width / 20:
        finest, _ = _timed(problem, atol=first.half_width / 20)
    overlap = first.lower <= last.upper and last.lower <= first.upper
    is_sound = first.guaranteed and last.guaranteed and last.converged and overlap
    return {
        "first_dofs": first.num_dofs,
        # The lower end gives the least that the true error can be.
        "effectivity": error.total / np.sqrt(finest.lower - first.fe_value),
        "remainder": error.remainder / error.total,
        "dofs": last.num_dofs,
        "seconds": seconds,
        "gap": abs(last.value / _REFERENCES[name] - 1),
        "faults": [] if is_sound else [str(last)],
    }


def cad_part(path: str, size: float, turn: int, rtol: float) -> dict[str, Any]:
    """A solid that is clamped at its bottom and pressed on its top, straight and at order 2."""
    flat, problem = (_problem(path, _mesh(path, size, turn, order)) for order in (1, 2))
    # The first solve of each kind loads kernels and fills tables.
    (straight, straight_seconds), (curved, seconds) = (
        min((_timed(own) for _ in range(2)), key=lambda run: run[1]) for own in (flat, problem)
    )
    last, last_seconds = _timed(problem, rtol=rtol)
    runs = {"straight": (straight, straight_seconds), "curved": (curved, seconds)}
    runs["curved, to the tolerance"] = last, last_seconds
    return {
        "rows": [[name, r.num_dofs, r.lower, r.upper, t] for name, (r, t) in runs.items()],
        "faults": [] if last.guaranteed and last.converged else [str(last)],
    }
