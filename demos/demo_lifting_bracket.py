# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The stress in a bracket's fillets, from its STEP file
#
# A steel lug on a bolted base carries 1 kN sideways in its pin hole. One call finds the hot spot on
# the fillets, and certifies its von Mises stress on cells that follow the CAD faces.
#
#     python demos/demo_lifting_bracket.py [folder] [--rtol 0.02] [--size 12] [--per-turn 12]

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import ufl

import dolfinx_ddgoal as ddg

parser = argparse.ArgumentParser(description="Certify the hot spot of a bracket from a STEP file.")
parser.add_argument("folder", nargs="?", type=Path, default="output", help="where to write")
parser.add_argument("--rtol", type=float, default=2e-2, help="the relative half-width to reach")
parser.add_argument("--size", type=float, default=12.0, help="that of the first mesh's cells")
parser.add_argument("--per-turn", type=int, default=12, help="its cells to a full turn")
arguments = parser.parse_args()
folder = arguments.folder
say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
# -

# The gallery draws the part with Gmsh, writes the STEP file, and meshes that file. The mesh knows
# nothing of the hot spot, and some of its curved cells are inverted, as is usual.

case = ddg.gallery.lifting_bracket(folder / "bracket.step", arguments.size, arguments.per_turn)
v = ufl.TestFunction(case.V)

# The search keeps to the fillets. The edges of the clamped holes have a higher stress, which is
# infinite in this model.

spot = ddg.goals.hot_spot(case.sigma(v), case.fillets)
result = ddg.solve(case.a, case.L, spot, bcs=case.bcs, shape=case.shape, rtol=arguments.rtol)
say(result)
say("An independent computation gives 29.90 MPa, at (±6.14, 0, 16.69).")

result.report(folder / "bracket.html")
say(f"Wrote {folder / 'bracket.html'}")
