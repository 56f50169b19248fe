# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Certify a deflection to five digits
#
# A Γ-shaped frame is clamped at its foot and pulled at the end of its arm. From a mesh of 224
# triangles, one call gives an interval that provably contains the exact deflection of that end.
#
#     python demos/demo_gamma.py [folder]
#     mpiexec -n 2 python demos/demo_gamma.py [folder]

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import gallery

parser = argparse.ArgumentParser(description="Certify the deflection of the Gamma structure.")
parser.add_argument("folder", nargs="?", type=Path, default="output", help="where to write")
folder = parser.parse_args().folder
say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
# -

# The gallery has ordinary dolfinx objects: `a`, `L` and `bcs` are what `LinearProblem` takes, and
# the goal is the linear form `v[1] * ds(TIP)`. The mesh is refined until the tolerance is met.
# The solver's options are not needed: they make the picture show its iterations.

case = gallery.gamma(n=4, degree=2)
solver = {"subdomains": 4, "solver_rtol": 1e-3}
result = ddg.solve(case.a, case.L, case.goals["uy"], bcs=case.bcs, rtol=1e-5, **solver)
say(result)

# The value is known from an independent computation, so we can watch the promise being kept.

reference = case.references["uy"].value
inside = result.lower <= reference <= result.upper
say(f"The reference value, {reference}, is {'inside' if inside else 'OUTSIDE'}.")

# The numbers go to `result.json`, the fields to files for ParaView, and the plots to a picture.

result.save(folder / "gamma")
say(f"Wrote {folder / 'gamma'}")
try:
    result.plot().savefig(folder / "gamma.png")
    say(f"Wrote {folder / 'gamma.png'}")
except ddg.DDGoalError as no_matplotlib:
    say(f"No picture. {no_matplotlib}")
