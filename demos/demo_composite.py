# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Bound the stiffness of a composite from both sides
#
# Glass fibres lie in epoxy, in a hexagonal array. A finite element solve of the periodic cell is
# always too stiff, by an unknown amount. Here each modulus across the fibres gets an interval.
#
#     python demos/demo_composite.py [folder] [--rtol 1e-5]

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

parser = argparse.ArgumentParser(description="Bound the effective moduli of a fibre composite.")
parser.add_argument("folder", nargs="?", type=Path, default="output", help="where to write")
parser.add_argument("--rtol", type=float, default=1e-5, help="the relative half-width to reach")
arguments = parser.parse_args()
comm = MPI.COMM_WORLD
say = print if comm.rank == 0 else lambda *_: None
# -

# ## The cell
#
# It has a fibre in the middle and a quarter of one at each corner. `setPeriodic` makes Gmsh mesh
# opposite sides alike.

# +
SIZE, FRACTION = np.array([1.0, np.sqrt(3), 0.0]), 0.6
RADIUS = np.sqrt(FRACTION * SIZE[1] / (2 * np.pi))
EPOXY, GLASS, LEFT, RIGHT, BOTTOM, TOP = range(1, 7)

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    occ = gmsh.model.occ
    cell = [(2, occ.addRectangle(0, 0, 0, *SIZE[:2]))]
    centres = SIZE * [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0), (0.5, 0.5, 0)]
    discs = [(2, occ.addDisk(*centre, RADIUS, RADIUS)) for centre in centres]
    fibres, _ = occ.intersect(discs, occ.copy(cell))
    pieces, (_, *of_fibres) = occ.fragment(cell, fibres)
    occ.synchronize()
    glass = [tag for ((_, tag),) in of_fibres]
    gmsh.model.addPhysicalGroup(2, glass, GLASS)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in pieces if tag not in glass], EPOXY)

    def curves(low, high):
        found = gmsh.model.getEntitiesInBoundingBox(*(low - 1e-6), *(high + 1e-6), 1)
        return sorted((tag for _, tag in found), key=lambda tag: sum(occ.getCenterOfMass(1, tag)))

    for period, near, far in zip(np.diag(SIZE), (LEFT, BOTTOM), (RIGHT, TOP), strict=False):
        region, image = curves(0 * SIZE, SIZE - period), curves(period, SIZE)
        translation = np.eye(4)
        translation[:3, 3] = period
        gmsh.model.mesh.setPeriodic(1, image, region, translation.ravel())
        gmsh.model.addPhysicalGroup(1, region, near)
        gmsh.model.addPhysicalGroup(1, image, far)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.12)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
data = model_to_mesh(gmsh.model, comm, rank=0, gdim=2)
gmsh.finalize()
# -

# ## The cell problems
#
# The unknown is the periodic part of the displacement, and the mean strain is in the load. The
# moduli are in GPa, in plane strain.

# +
msh = data.mesh
dx = ufl.Measure("dx", domain=msh, subdomain_data=data.cell_tags)
ds = ufl.Measure("ds", domain=msh, subdomain_data=data.facet_tags)
V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
bcs = [ddg.supports.periodic(ds(LEFT), ds(RIGHT)), ddg.supports.periodic(ds(BOTTOM), ds(TOP))]

PHASES = {EPOXY: (3.5, 0.35), GLASS: (72.0, 0.22)}  # Young's modulus and Poisson's ratio
young, poisson = (fem.Function(fem.functionspace(msh, ("DG", 0))) for _ in range(2))
for tag, constants in PHASES.items():
    young.x.array[data.cell_tags.find(tag)], poisson.x.array[data.cell_tags.find(tag)] = constants


def stress(gradient):
    strain = ufl.sym(gradient)
    swelling = poisson / (1 - 2 * poisson) * ufl.tr(strain) * ufl.Identity(2)
    return young / (1 + poisson) * (strain + swelling)


def moduli(mean_strain, components):
    """Components of the mean stress under a mean strain."""
    E = ufl.as_matrix(mean_strain)
    a = ufl.inner(stress(ufl.grad(u)), ufl.grad(v)) * dx
    L = -ufl.inner(stress(E), ufl.grad(v)) * dx
    sigma = stress(E + ufl.grad(uh))
    goals = {name: ddg.goals.mean(sigma[index], dx) for name, index in components.items()}
    return dict(ddg.solve_goals(a, L, goals, bcs=bcs, u=uh, rtol=arguments.rtol))


results = moduli([[1, 0], [0, 0]], {"C11": (0, 0), "C12": (1, 1)})
results |= moduli([[0, 0.5], [0.5, 0]], {"C66": (0, 1)})
for name, result in results.items():
    say(f"{result.lower:.5f} <= {name} <= {result.upper:.5f} GPa; guaranteed: {result.guaranteed}")
# -

# A hexagonal array is isotropic in its plane, which gives a check of three separate intervals.

C11, C12, C66 = results.values()
lower, upper = (C11.lower - C12.upper) / 2, (C11.upper - C12.lower) / 2
say(f"{lower:.5f} <= (C11 - C12) / 2 <= {upper:.5f} GPa, which should equal C66.")

C66.save(arguments.folder / "composite")
say(f"Wrote {arguments.folder / 'composite'}")
try:
    ddg.plot_model(C66).figure.savefig(arguments.folder / "composite.png")
    say(f"Wrote {arguments.folder / 'composite.png'}")
except ddg.DDGoalError as no_matplotlib:
    say(f"No picture. {no_matplotlib}")
