"""The goals that engineers ask for.

In the means, `v` is the test function, the trial function, or the Function passed as `u=`. A region
is a measure such as `dx(3)` or `ds((1, 2))`, or a gauge from `near` or `on_surface`. Call the
helpers on all ranks.
"""

from dolfinx_ddgoal.goals.compliance import compliance
from dolfinx_ddgoal.goals.fracture.goal import stress_intensity
from dolfinx_ddgoal.goals.hot_spots.goal import hot_spot
from dolfinx_ddgoal.goals.invariants import principal_stress, von_mises
from dolfinx_ddgoal.goals.linear import reaction, reaction_moment
from dolfinx_ddgoal.goals.linearised import linearised_stress
from dolfinx_ddgoal.goals.means import (
    mean,
    mean_displacement,
    mean_strain,
    mean_stress,
    near,
    on_surface,
)
from dolfinx_ddgoal.goals.peak.goal import peak_stress

__all__ = [
    "compliance",
    "hot_spot",
    "linearised_stress",
    "mean",
    "mean_displacement",
    "mean_strain",
    "mean_stress",
    "near",
    "on_surface",
    "peak_stress",
    "principal_stress",
    "reaction",
    "reaction_moment",
    "stress_intensity",
    "von_mises",
]
