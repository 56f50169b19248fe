# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Find the hot spot of a curved part, and certify the stress there
#
# A plate with a round hole is pulled at its ends. The first call bounds the peak of the von Mises
# stress and says where it is. The second puts a small gauge there.
#
#     python demos/demo_hot_spot.py [folder] [--rtol 0.001]

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import ufl

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.gallery.elasticity import Isotropic

parser = argparse.ArgumentParser(description="Find and certify the hot spot of a holed plate.")
parser.add_argument("folder", nargs="?", type=Path, default="output", help="where to write")
parser.add_argument("--rtol", type=float, default=1e-3, help="the gauge's relative half-width")
arguments = parser.parse_args()
say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
# -

# The mesh is a quarter of the plate, with cells of order 3 that follow the hole. It knows nothing
# of where the stress peaks. The plate is thin, so σ_zz is zero.

case = gallery.holed_plate(order=3)
sigma = Isotropic.of(case.msh).stress(ufl.TestFunction(case.V))

# The peak is the mean over the most stressed thousandth of the plate. Its interval covers the whole
# part, so no hot spot of that size can hide from it.

goal = ddg.goals.peak_stress(sigma, share=1e-3, out_of_plane=0)
peak = ddg.solve_goals(case.a, case.L, {"peak": goal}, bcs=case.bcs, rtol=1e-2)["peak"]
say(peak)

# A gauge has an adjoint problem of its own, so it gets many more digits for the same work.

gauge = ddg.goals.near(peak.location, radius=1e-2)
goal = ddg.goals.von_mises(sigma, gauge, out_of_plane=0)
spot = ddg.solve_goals(case.a, case.L, {"spot": goal}, bcs=case.bcs, rtol=arguments.rtol)["spot"]
say(spot)
say("At the very edge of a perfectly round hole, the stress is 4.37286.")

spot.save(arguments.folder / "hot_spot")
say(f"Wrote {arguments.folder / 'hot_spot'}")
