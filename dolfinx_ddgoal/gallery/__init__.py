"""Model problems in plain dolfinx and UFL, shared by the demos, the tests and the benchmarks.

Every function is collective and returns a `Case`::

    case = gallery.gamma(n=8)
    result = ddg.solve(case.a, case.L, case.goals["uy"], bcs=case.bcs)

Unless a docstring says that it is exact, a reference value was computed independently with NGSolve
6.2.2608, by hp-refinement towards every singular point. Its uncertainty is an estimate from the
last levels and a second mesh, not a bound.
"""

from dolfinx_ddgoal.gallery.case import Case, Reference
from dolfinx_ddgoal.gallery.classics import bracket3d, cook, poisson_l
from dolfinx_ddgoal.gallery.curved import elbow, holed_plate, nafems_le1
from dolfinx_ddgoal.gallery.engineering import inclusion, notched_plate, orthotropic, thermal_strip
from dolfinx_ddgoal.gallery.fracture import edge_crack
from dolfinx_ddgoal.gallery.lifting import lifting_bracket
from dolfinx_ddgoal.gallery.paper import crack, gamma, square
from dolfinx_ddgoal.gallery.springs import foundation, nafems_t4

__all__ = [
    "Case",
    "Reference",
    "bracket3d",
    "cook",
    "crack",
    "edge_crack",
    "elbow",
    "foundation",
    "gamma",
    "holed_plate",
    "inclusion",
    "lifting_bracket",
    "nafems_le1",
    "nafems_t4",
    "notched_plate",
    "orthotropic",
    "poisson_l",
    "square",
    "thermal_strip",
]
