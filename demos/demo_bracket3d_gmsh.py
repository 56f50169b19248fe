# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A steel bracket from a Gmsh model
#
# An L-shaped bracket is bolted down at its foot and carries 1 kN on the end of its arm. Physical
# groups mark the support, the loaded face, and a gauge volume in the upright. One call certifies
# both the deflection of the end and the mean vertical stress in the gauge.
#
#     python demos/demo_bracket3d_gmsh.py [folder] [--rtol 0.01]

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

parser = argparse.ArgumentParser(description="Certify two goals on a 3D bracket meshed by Gmsh.")
parser.add_argument("folder", nargs="?", type=Path, default="output", help="where to write")
parser.add_argument("--rtol", type=float, default=1e-2, help="the relative half-width to reach")
arguments = parser.parse_args()
comm = MPI.COMM_WORLD
# -

# ## The model
#
# The gauge is a volume of its own, so that cells fill it exactly. Lengths are in millimetres.

# +
SIDE = 20.0
BULK, GAUGE, FOOT, END = 1, 2, 3, 4

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    occ = gmsh.model.occ
    upright = occ.addBox(0, 0, 0, SIDE, SIDE, 2 * SIDE)
    arm = occ.addBox(SIDE, 0, SIDE, SIDE, SIDE, SIDE)
    bracket, _ = occ.fuse([(3, upright)], [(3, arm)])
    gauge_box = occ.addBox(0.75 * SIDE, 0, 0.25 * SIDE, 0.25 * SIDE, SIDE, 0.5 * SIDE)
    _, (pieces, gauge) = occ.fragment(bracket, [(3, gauge_box)])
    occ.synchronize()

    def faces(axis, position):
        return [
            tag
            for dim, tag in gmsh.model.getEntities(2)
            if np.isclose(occ.getCenterOfMass(dim, tag)[axis], position)
        ]

    gmsh.model.addPhysicalGroup(3, [tag for _, tag in set(pieces) - set(gauge)], BULK, "bulk")
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in gauge], GAUGE, "gauge")
    gmsh.model.addPhysicalGroup(2, faces(2, 0), FOOT, "foot")
    gmsh.model.addPhysicalGroup(2, faces(0, 2 * SIDE), END, "end")
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), SIDE / 2)
    gmsh.model.mesh.generate(3)
model = model_to_mesh(gmsh.model, comm, rank=0, gdim=3)
gmsh.finalize()
# -

# ## The problem, as for `LinearProblem`
#
# Forces are in newtons, so stresses are in MPa.

# +
msh = model.mesh
dx = ufl.Measure("dx", msh, subdomain_data=model.cell_tags)
ds = ufl.Measure("ds", msh, subdomain_data=model.facet_tags)
V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

E, nu, FORCE = 210e3, 0.3, 1e3
mu, lmbda = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))


def sigma(w):
    return 2 * mu * ufl.sym(ufl.grad(w)) + lmbda * ufl.div(w) * ufl.Identity(3)


a = ufl.inner(sigma(u), ufl.grad(v)) * dx
L = -FORCE / SIDE**2 * v[2] * ds(END)
bcs = [
    fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, model.facet_tags.find(FOOT)), V)
]
# -

# ## The certificate
#
# The two goals share the factorisations and the mesh, which is refined until both are within the
# tolerance.

# +
goals = {
    "deflection": v[2] / SIDE**2 * ds(END),
    "stress": sigma(v)[2, 2] / (SIDE**3 / 8) * dx(GAUGE),
}
results = ddg.solve_goals(a, L, goals, bcs=bcs, rtol=arguments.rtol)

for name, result in results.items():
    if comm.rank == 0:
        print(result)
    result.save(arguments.folder / f"bracket3d_{name}")
    result.plot().savefig(arguments.folder / f"bracket3d_{name}.png")
# -
