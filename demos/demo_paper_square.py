# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The paper's square: separated errors, the stopping rule and a nested subdomain
#
# Sections 2.4 and 3.4 of Rey, Gosselet and Rey (2015): linear triangles, 3×3 subdomains, BDD and
# element equilibration. The solution is a known polynomial, and the goal is the mean of ε_yy on a
# small square at the centre. `docs/theory/paper.md` sets the figures beside the paper's.
#
#     python demos/demo_paper_square.py [folder] [--cells 63]

# +
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.gallery.elasticity import Isotropic
from dolfinx_ddgoal.presentation import plots

from paper_tools import parse_arguments, print_table, save, say

arguments = parse_arguments("The paper's square.", cells=(63, "cells a side of the coarse mesh"))
comm, n = MPI.COMM_WORLD, arguments.cells
CENTRE = 5


def three_by_three(x):
    return 1 + np.digitize(x[0], [-1, 1]) + 3 * np.digitize(x[1], [-1, 1])


def solve(case, subdomain=three_by_three, solver_rtol=1e-6, **options):
    options.update(bcs=case.bcs, subdomains=case.tags(subdomain), solver_rtol=solver_rtol)
    return ddg.solve(case.a, case.L, case.goals["eyy"], recovery="eet", **options)


def whole(x):
    return CENTRE


# -

# ## Decomposing costs no accuracy

case = gallery.square(n, degree=1)
exact = case.references["eyy"].value
sequential = solve(case, whole)
coarse = solve(case, bound_every_iteration=True)
print_table("Table 1", {"sequential": sequential, "substructured": coarse}, exact)

# ## The solver's error falls, the discretisation's stays
#
# So the stopping rule ends the iterations once the first is a tenth of the second.

# +
stopped = solve(case, solver_rtol=None)
say(
    f"\nThe stopping rule ends after {stopped.iterations} of {coarse.iterations} iterations, with "
    f"an interval {stopped.half_width / coarse.half_width - 1:+.2%} wider."
)
ax = plots.plot_iterations(coarse)
ax.axvline(stopped.iterations, color="0.5", ls=":", label="the stopping rule")
ax.legend(fontsize="small")
save(ax.figure, arguments.folder / "paper_square_iterations.png")
# -

# ## Refining the central subdomain alone
#
# The adjoint's error lies around the goal, so halving the mesh there does as much for it as halving
# it everywhere.

# +
meshes = {
    "coarse": coarse,
    "fine": solve(gallery.square(2 * n, degree=1)),
    "centre refined": solve(case, refine={CENTRE: 1}),
}
print_table("Table 2", meshes, exact)
for label in "fine", "centre refined":
    width, dofs = meshes[label].half_width, meshes[label].num_dofs
    say(
        f"{label}: {width / coarse.half_width - 1:+.0%} half-width "
        f"for {dofs / coarse.num_dofs - 1:+.0%} dofs"
    )

largest = comm.allreduce(coarse.adjoint_cell_error.x.array.max(initial=0), MPI.MAX)
figure, axes = plt.subplots(1, 3, figsize=(16, 4.6), layout="constrained")
for ax, (label, result) in zip(axes, meshes.items(), strict=True):
    plots.plot_error_map(result, ax, problem="adjoint", limits=(1e-6 * largest, largest))
    ax.set_title(label)
save(figure, arguments.folder / "paper_square_maps.png")
# -

# ## A goal near the coarse interface
#
# The goal's region moves towards the interface x = -1, leaving a gap d; at the centre, d = d₀. The
# relative error ρ of the adjoint is compared between refining the centre and refining everything.


# +
def relative_adjoint_error(result):
    msh = result.adjoint.function_space.mesh
    work = Isotropic.of(msh).work(result.adjoint, result.adjoint)
    energy = msh.comm.allreduce(fem.assemble_scalar(fem.form(work * ufl.dx)))
    return result.adjoint_error.total / np.sqrt(energy)


say("\nd/d0   ρ_Hh / ρ_h")
degradation = {}
for distance in 1, 0.5, 0.2, 0.1, 0.05, 0.02, 0:
    moved = gallery.square(n, centre=(0.95 * (distance - 1), 0), degree=1)
    nested, uniform = (solve(moved, parts, refine={CENTRE: 1}) for parts in (three_by_three, whole))
    degradation[distance] = relative_adjoint_error(nested) / relative_adjoint_error(uniform)
    say(f"{distance:<5}  {degradation[distance]:.3f}")

figure, ax = plt.subplots(layout="constrained")
ax.plot(degradation.keys(), degradation.values(), "o-")
ax.set_xscale("symlog", linthresh=0.01, linscale=0.3)
ax.set(xlabel="$d / d_0$", ylabel=r"$\rho_{Hh} / \rho_h$", title="Distance to the interface")
save(figure, arguments.folder / "paper_square_distance.png")
# -
