# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # How much of a plate is highly stressed?
#
# A thin plate with a round hole is pulled at its ends. From 72 curved triangles, one call certifies
# the peak of the von Mises stress to 1%, and a second writes the report.
#
#     python demos/demo_peak_stress.py [folder]
#     mpiexec -n 2 python demos/demo_peak_stress.py [folder]

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import ufl

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.elasticity import Isotropic

parser = argparse.ArgumentParser(description="Certify the peak stress of a plate with a hole.")
parser.add_argument("folder", nargs="?", type=Path, default="output", help="where to write")
folder = parser.parse_args().folder
say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
# -

# The gallery gives ordinary dolfinx objects: `a`, `L` and `bcs` are what `LinearProblem` takes. The
# mesh is a quarter of the plate, and the pull is 1.

case = ddg.gallery.holed_plate(order=3)
a, L, bcs = case.a, case.L, case.bcs
sigma, v = Isotropic.of(case.msh).stress, ufl.TestFunction(case.V)

# The peak is the mean over the most stressed thousandth of the plate, wherever that is. The plate
# is thin, so σ_zz is zero. The mesh is refined until the tolerance is met.

peak = ddg.goals.peak_stress(sigma(v), share=1e-3, out_of_plane=0)
result = ddg.solve(a, L, peak, bcs=bcs, rtol=1e-2)
say(result)

# The report is one file for a browser or a printer. The folder has the numbers as `result.json`,
# and the fields for ParaView.

result.report(folder / "peak_stress.html")
result.save(folder / "peak_stress")
say(f"Wrote {folder / 'peak_stress.html'} and {folder / 'peak_stress'}")
