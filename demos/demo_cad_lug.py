# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # From a CAD model to an interval
#
# A steel lug with a round head is welded at its foot, and a pin pushes 2 kN sideways on its bore.
# Gmsh reads it from a STEP file and meshes it at order 2, so that the cells follow the curves. One
# call then certifies how far the bore moves.
#
#     python demos/demo_cad_lug.py [folder] [--rtol 0.01]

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

parser = argparse.ArgumentParser(description="Certify the deflection of a lug from a STEP file.")
parser.add_argument("folder", nargs="?", type=Path, default="output", help="where to write")
parser.add_argument("--rtol", type=float, default=1e-2, help="the relative half-width to reach")
arguments = parser.parse_args()
comm = MPI.COMM_WORLD
# -

# ## The CAD model
#
# The file is made here, in millimetres. A file from any CAD program would do.

# +
HEAD, BORE, HEIGHT, THICKNESS = 20.0, 10.0, 40.0, 10.0
step_file = str(arguments.folder / "lug.step")

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
if comm.rank == 0:
    shank = occ.addBox(-HEAD, 0, 0, 2 * HEAD, HEIGHT, THICKNESS)
    head, bore = (occ.addCylinder(0, HEIGHT, 0, 0, 0, THICKNESS, r) for r in (HEAD, BORE))
    occ.cut(occ.fuse([(3, shank)], [(3, head)])[0], [(3, bore)])
    occ.synchronize()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    gmsh.write(step_file)
    gmsh.clear()
# -

# ## The mesh
#
# `setOrder(2)` is what makes it curved. The interval is for the shape that the cells fill, so give
# a hole a dozen cells or more to a turn.

# +
FOOT, PIN = 1, 2

if comm.rank == 0:
    occ.importShapes(step_file)
    occ.synchronize()
    reach = BORE + 0.1
    foot = gmsh.model.getEntitiesInBoundingBox(-99, -0.1, -99, 99, 0.1, 99, 2)
    pin = gmsh.model.getEntitiesInBoundingBox(
        -reach, HEIGHT - reach, -1, reach, HEIGHT + reach, 99, 2
    )
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)], 1)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in foot], FOOT)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in pin], PIN)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 12)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(2)
model = model_to_mesh(gmsh.model, comm, rank=0, gdim=3)
gmsh.finalize()
msh = model.mesh
# -

# ## The problem, and the interval

# +
V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
ds = ufl.Measure("ds", msh, subdomain_data=model.facet_tags)
E, nu = 210e3, 0.3
strain = ufl.sym(ufl.grad(u))
stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))

a = ufl.inner(stress, ufl.grad(v)) * ufl.dx
L = 2000 / (2 * np.pi * BORE * THICKNESS) * v[0] * ds(PIN)
welded = fem.locate_dofs_topological(V, 2, model.facet_tags.find(FOOT))
bcs = [fem.dirichletbc(np.zeros(3), welded, V)]

goal = ddg.goals.mean_displacement(v, ds(PIN), 0)
result = ddg.solve(a, L, goal, bcs=bcs, rtol=arguments.rtol)
result.save(arguments.folder / "lug")
if comm.rank == 0:
    print(result)
# -
