# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # From a STEP file to a verdict
#
# A steel bracket is lifted by a pin, and pushed sideways. One call certifies the hot spot on its
# fillets under each load and under their factored sum. A second writes the report.
#
#     python demos/demo_load_cases.py [folder] [--rtol 0.02] [--size 12] [--per-turn 12]

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import ufl

import dolfinx_ddgoal as ddg

parser = argparse.ArgumentParser(description="Check a bracket's fillets in three load cases.")
parser.add_argument("folder", nargs="?", type=Path, default="output", help="where to write")
parser.add_argument("--rtol", type=float, default=2e-2, help="the relative half-width to reach")
parser.add_argument("--size", type=float, default=12.0, help="that of the first mesh's cells")
parser.add_argument("--per-turn", type=int, default=12, help="its cells to a full turn")
arguments = parser.parse_args()
folder = arguments.folder
say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
# -

# The gallery writes the STEP file, meshes it, and names its faces. The units are N and mm.

part = ddg.gallery.lifting_bracket(folder / "bracket.step", arguments.size, arguments.per_turn)
v = ufl.TestFunction(part.V)

# The bolts stop each hole along its radius and along its axis, but let it turn. The pin presses on
# the upper half of its hole.

bcs = [ddg.supports.sliding(part.bolts), ddg.supports.sliding(part.bolts, (0, 0, 1))]
loads = {
    "lift": ddg.loads.bearing(v, part.pin, (0, 0, 10e3)),
    "side": ddg.loads.force(v, part.pin, (1e3, 0, 0)),
}

# Each case has its own hot spot. All share one sequence of meshes, which follow the CAD faces.

results = ddg.solve_cases(
    part.a,
    loads,
    {"fillet": ddg.goals.hot_spot(part.sigma(v), part.fillets)},
    combinations={"ultimate": {"lift": 1.35, "side": 1.5}},
    bcs=bcs,
    shape=part.shape,
    rtol=arguments.rtol,
)
say(results)

# The fillets pass if their whole interval stays below the yield stress in every case.

file = folder / "load_cases.html"
ddg.report(results, file, title="Lifting bracket", units="N, mm", limits={"fillet": 235})
say(f"Wrote {file}")
