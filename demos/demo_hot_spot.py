# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # How high is the stress in a plate with a hole?
#
# A thin plate with a round hole is pulled at its ends. From 32 straight triangles, one call finds
# the hot spot and certifies its von Mises stress to 0.1%. A second call writes the report.
#
#     python demos/demo_hot_spot.py [folder]
#     mpiexec -n 2 python demos/demo_hot_spot.py [folder]

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.elasticity import Isotropic

parser = argparse.ArgumentParser(description="Certify the hot spot of a plate with a hole.")
parser.add_argument("folder", nargs="?", type=Path, default="output", help="where to write")
folder = parser.parse_args().folder
say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
# -

# The gallery gives ordinary dolfinx objects: `a`, `L` and `bcs` are what `LinearProblem` takes. The
# mesh is a quarter of the plate, and the pull is 1.

case = ddg.gallery.holed_plate(n=2, order=1)
a, L, bcs = case.a, case.L, case.bcs
sigma, v = Isotropic.of(case.msh).stress, ufl.TestFunction(case.V)

# In this mesh the hole is a polygon. `shape` makes the cells follow the circle. It takes the path
# of a STEP file, or a function that projects points onto the curved surface.


# +
def onto_hole(x):
    return x / np.hypot(x[0], x[1])


# -

# The plate is thin, so σ_zz is zero. The mesh is refined until the interval's half-width and the
# estimated effect of the shape together meet the tolerance.

spot = ddg.goals.hot_spot(sigma(v), out_of_plane=0)
result = ddg.solve(a, L, spot, bcs=bcs, shape=onto_hole, rtol=1e-3)
say(result)
say("An independent computation gives 4.37286 at the edge of the hole.")

# The report is one file for a browser or a printer. The folder has the numbers as `result.json`,
# and the fields for ParaView.

result.report(folder / "report.html")
result.save(folder / "hot_spot")
say(f"Wrote {folder / 'report.html'} and {folder / 'hot_spot'}")
