# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A heated vessel with a nozzle
#
# A steel sphere holds a hot fluid under pressure, and has a nozzle on its axis. One call solves the
# heat problem and the solid on the meridian section, and certifies the stresses for the exact
# temperature. It needs Gmsh. The units are N, mm, °C and mW.
#
#     python demos/demo_heated_vessel.py [folder]
#     mpiexec -n 2 python demos/demo_heated_vessel.py [folder]

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_ddgoal as ddg

parser = argparse.ArgumentParser(description="Certify the stresses of a heated vessel.")
parser.add_argument("folder", nargs="?", type=Path, default="output", help="where to write")
parser.add_argument("--rtol", type=float, default=2e-3, help="the relative half-width to reach")
arguments = parser.parse_args()
comm = MPI.COMM_WORLD
# -

# The section runs from the equator, which is a plane of symmetry, to the nozzle's end. A fillet
# rounds the junction outside, and a smaller one the corner inside.

# +
INNER, OUTER, BORE, NECK, END = 500.0, 530.0, 80.0, 100.0, 700.0
WET, DRY, EQUATOR, CUT = 1, 2, 3, 4
shape = str(arguments.folder / "vessel.brep")

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ


def wall(sphere, pipe, fillet):
    """The curves from the equator to the end, and the points at both."""
    r = pipe + fillet
    centre = np.array([r, np.sqrt((sphere + fillet) ** 2 - r**2)])
    places = (sphere, 0), centre * sphere / (sphere + fillet), (pipe, centre[1]), (pipe, END)
    foot, toe, heel, top, origin, hub = (occ.addPoint(*x, 0) for x in (*places, (0, 0), centre))
    arcs = [occ.addCircleArc(foot, origin, toe), occ.addCircleArc(toe, hub, heel)]
    occ.remove([(0, origin), (0, hub)])
    return [*arcs, occ.addLine(heel, top)], foot, top


if comm.rank == 0:
    wet, *wet_ends = wall(INNER, BORE, 10.0)
    dry, *dry_ends = wall(OUTER, NECK, 25.0)
    equator, cut = map(occ.addLine, wet_ends, dry_ends)
    section = occ.addPlaneSurface([occ.addCurveLoop([*wet, cut, *dry[::-1], equator])])
    occ.synchronize()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    gmsh.write(shape)
    gmsh.model.addPhysicalGroup(2, [section], 1)
    for tag, curves in {WET: wet, DRY: dry, EQUATOR: [equator], CUT: [cut]}.items():
        gmsh.model.addPhysicalGroup(1, curves, tag)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 25)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)
    gmsh.model.mesh.generate(2)
model = model_to_mesh(gmsh.model, comm, rank=0, gdim=2)
gmsh.finalize()
msh = model.mesh
r, n = ufl.SpatialCoordinate(msh)[0], ufl.FacetNormal(msh)
dx, ds = ufl.dx, ufl.Measure("ds", msh, subdomain_data=model.facet_tags)
# -

# The fluid heats the wall, and the air cools it. Every term has the weight r.

# +
k, h_in, h_out, HOT, COLD = 45.0, 2.0, 0.1, 300.0, 20.0
Q = fem.functionspace(msh, ("Lagrange", 2))
t, q, T = ufl.TrialFunction(Q), ufl.TestFunction(Q), fem.Function(Q, name="T")
conduction = k * ufl.dot(ufl.grad(t), ufl.grad(q)) * r * dx
conduction += h_in * t * q * r * ds(WET) + h_out * t * q * r * ds(DRY)
heating = h_in * HOT * q * r * ds(WET) + h_out * COLD * q * r * ds(DRY)
# -

# The solid carries the pressure, the pull of the closed pipe, and the thermal stress.

# +
E, nu, alpha, PRESSURE = 200e3, 0.3, 1.2e-5, 8.0
V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)


def strain(w):
    e = ufl.sym(ufl.grad(w))
    return ufl.as_tensor([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, w[0] / r]])


def hooke(e):
    return E / (1 + nu) * (e + nu / (1 - 2 * nu) * ufl.tr(e) * ufl.Identity(3))


expansion = alpha * (T - COLD) * ufl.Identity(3)
a = ufl.inner(hooke(strain(u)), strain(v)) * r * dx
L = ufl.inner(hooke(expansion), strain(v)) * r * dx - PRESSURE * ufl.dot(n, v) * r * ds(WET)
L += PRESSURE * BORE**2 / (NECK**2 - BORE**2) * v[1] * r * ds(CUT)
on_equator = fem.locate_dofs_topological(V.sub(1), 1, model.facet_tags.find(EQUATOR))
bcs = [fem.dirichletbc(0.0, on_equator, V.sub(1))]
# -

# `given` makes T stand for the exact temperature, and `shape` makes the cells follow the arcs.

# +
stress = hooke(strain(uh) - expansion)
goals = {
    "shell": ddg.goals.mean_stress(stress, ddg.goals.on_surface((OUTER, 0), 20), (2, 2)),
    "hot spot": ddg.goals.hot_spot(stress),
}
given = {T: (conduction, heating, [])}
results = ddg.solve_goals(a, L, goals, bcs=bcs, u=uh, given=given, shape=shape, rtol=arguments.rtol)
ddg.report(results, arguments.folder / "vessel.html")
if comm.rank == 0:
    print(*results.values(), sep="\n\n")
