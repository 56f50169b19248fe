# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The paper's Gamma structure: refining two subdomains of seven
#
# Section 4.1 of Rey, Gosselet and Rey (2015): linear triangles, BDD, and the mean of ε_yy on a
# small square in the arm. The paper's flux-free recovery, which is not strict, runs beside our star
# patches, which are. `docs/theory/paper.md` sets the figures beside the paper's.
#
#     python demos/demo_paper_gamma.py [folder] [--levels 3]

# +
from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal import gallery

from paper_tools import compare_local_refinement, parse_arguments

arguments = parse_arguments("The paper's Gamma structure.", levels=(3, "halvings of the mesh"))
case = gallery.gamma(n=8, degree=1, comm=MPI.COMM_WORLD)
# -

# Subdomains 1 to 4 climb the leg. Number 5 surrounds the re-entrant corner at (1, 3), so that no
# interface passes through it. Numbers 6 and 7 make up the arm, and 7 has the goal.

# +
CORNER, GOAL = 5, 7


def subdomain(x):
    return 1 + np.digitize(x[1], [0.625, 1.25, 1.875, 2.5]) + np.digitize(x[0], [1.5, 2.75])


# -

# The forward error gathers at the corner and the adjoint's at the goal. Those two subdomains are
# refined, and their interfaces stay coarse.

results = compare_local_refinement(
    "gamma",
    case,
    "eyy",
    arguments.folder,
    refine={CORNER: arguments.levels, GOAL: arguments.levels},
    subdomains=case.tags(subdomain),
    method="bdd",
)
