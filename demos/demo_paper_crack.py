# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The paper's cracked plate: refining the subdomain of the tip
#
# Section 4.2 of Rey, Gosselet and Rey (2015): linear triangles by Gmsh, FETI, and the mean of σ_xx
# just ahead of the crack. The paper's flux-free recovery, which is not strict, runs beside our star
# patches, which are. `docs/theory/paper.md` sets the figures beside the paper's.
#
#     python demos/demo_paper_crack.py [folder] [--levels 4]

# +
from mpi4py import MPI

from dolfinx_ddgoal import gallery

from paper_tools import compare_local_refinement, parse_arguments

arguments = parse_arguments("The paper's cracked plate.", levels=(4, "halvings of the mesh"))
case = gallery.crack(h=0.5, degree=1, comm=MPI.COMM_WORLD)
# -

# Each cell goes to one of 4×4 squares, numbered by rows from the lower left. The tip, at (5, 5), is
# at the centre of number 11, which also has the goal. Only that subdomain is refined, as in the
# paper, although here the forward error is largest around the pressed hole, in number 10.

# +
TIP = 11

results = compare_local_refinement(
    "crack",
    case,
    "sxx",
    arguments.folder,
    refine={TIP: arguments.levels},
    subdomains=case.tags(lambda x: 1 + x[0] // 2 + 4 * (x[1] // 2)),
    method="feti",
)
# -
