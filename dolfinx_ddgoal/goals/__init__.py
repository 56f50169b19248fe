"""The goals that engineers ask for.

In the means, `v` is the test function, the trial function, or the Function passed as `u=`. A region
is a measure such as `dx(3)` or `ds((1, 2))`. All but `compliance` are collective.
"""

from dolfinx_ddgoal.goals.linear import (
    compliance,
    mean,
    mean_displacement,
    mean_strain,
    mean_stress,
    reaction,
)

__all__ = [
    "compliance",
    "mean",
    "mean_displacement",
    "mean_strain",
    "mean_stress",
    "reaction",
]
