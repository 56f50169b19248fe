"""What it would take to reach the tolerance, and whether the budgets allow that."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.adaptivity.progress import Progress
from dolfinx_ddgoal.decomposition.footprint import Forecast, in_bytes, shortage
from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.fem import limits
from dolfinx_ddgoal.options import Options


@dataclass(frozen=True)
class Outlook:
    """A hopeful forecast: the half-widths fall at the best rate, or faster if they have so far.

    Attributes:
        cost: a sentence with the unknowns and the memory.
        obstacle: the budget that will not allow it, if any.
    """

    cost: str
    obstacle: str | None

    @property
    def warning(self) -> str | None:
        """What to tell the user at once."""
        return self.obstacle and f"The run will probably stop short, {self.obstacle}. {self.cost}"


def outlook(
    goals: Sequence[Progress], layout: Layout, options: Options, max_dofs: int, forecast: Forecast
) -> Outlook | None:
    """From the second step on, while some goal is open. Collective."""
    comm, dim = layout.mesh.comm, layout.mesh.cells.dim
    degree = limits.MAX_DEGREE[dim] if options.chooses_degree else layout.degree
    growths = [
        goal.excess(options) ** (1 / _rate(goal, degree / dim))
        for goal in goals
        # A relative tolerance says nothing until the value is known to be away from zero.
        if goal.is_open and len(goal.steps) > 1 and (options.atol or goal.lower * goal.upper > 0)
    ]
    if not growths:
        return None
    (before, last), growth = goals[0].steps[-2:], min(max(growths), 1e12)
    dofs, needed = growth * last.num_dofs, growth * forecast(layout.least_bytes)
    seconds = last.seconds + growth * (last.seconds - before.seconds)
    obstacle = None
    if dofs > max_dofs:
        obstacle = f"at max_dofs={max_dofs}"
    elif shortage(comm, needed, "about"):
        obstacle = "for want of memory"
    elif options.time_limit is not None and seconds > options.time_limit:
        obstacle = f"at time_limit={options.time_limit:g}"
    return Outlook(
        f"The tolerance would take about {float(f'{dofs:.2g}'):,.0f} unknowns and "
        f"{in_bytes(comm.allreduce(needed))} of memory, or more.",
        obstacle,
    )


def _rate(goal: Progress, of_energy: float) -> float:
    """The power of the unknowns by which a half-width falls, given the best one of an error."""
    # A half-width is a product of two errors, or for a goal with no adjoint problem, one error.
    best, (before, last) = of_energy * (2 if goal.columns else 1), goal.steps[-2:]
    if not (last.num_dofs > before.num_dofs and 0 < last.half_width < before.half_width):
        return best
    seen = np.log(before.half_width / last.half_width) / np.log(last.num_dofs / before.num_dofs)
    # The first steps gain much for few unknowns, which does not last.
    return float(np.clip(seen, best, 1.25 * best))
