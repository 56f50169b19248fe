"""The figures that a solve reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ErrorSplit:
    """A bound on the energy error of one problem, and its sources. `total` is at most their sum.

    Attributes:
        total: ‖σ̂ − Hε(u_D)‖, the bound that the interval uses.
        solver: √(r·z), which more iterations lower.
        discretization: ‖σ̂ − Hε(u_N)‖, which a finer mesh lowers.
        interface: what coarse nested interfaces add; zero on a conforming mesh.
        remainder: what curved cells and data that are not polynomial add; otherwise zero.
    """

    total: float
    solver: float
    discretization: float
    interface: float
    remainder: float = 0.0


@dataclass(frozen=True)
class Checks:
    """Relative defects of the fields, the worse of the forward and the adjoint problem.

    Attributes:
        equilibrium: how far the admissible stress is from balancing its load.
        continuity: how far the displacement jumps across facets, or misses its supports.
        work: how far the stress is from doing the load's work on the adjoint displacement.
        tolerance, continuity_tolerance, work_tolerance: what round-off explains of each. A larger
            defect withdraws the guarantee, and a smaller one widens the interval.
    """

    equilibrium: float
    continuity: float
    tolerance: float
    work: float = 0.0
    continuity_tolerance: float | None = None
    work_tolerance: float | None = None


@dataclass(frozen=True)
class Iteration:
    """One interface iteration. The optional fields are set where the bound was computed.

    Attributes:
        solver, adjoint_solver: √(r·z) of the two problems.
        discretization, adjoint_discretization: their discretisation errors.
        lower, upper: the interval at this iteration.
    """

    solver: float
    adjoint_solver: float
    discretization: float | None = None
    adjoint_discretization: float | None = None
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True)
class Step:
    """The solve on one mesh.

    Attributes:
        num_dofs, iterations, fe_value: as in a result.
        num_subdomains: how many there are, counting the parts of a heavy one that was split.
        lower, upper: this step's own interval, before it is intersected with the others.
        seconds: the time from the start of the call to the end of this step.
        shape_error: as in a result.
    """

    num_dofs: int
    num_subdomains: int
    iterations: int
    lower: float
    upper: float
    fe_value: float
    seconds: float
    shape_error: float | None = None

    @property
    def value(self) -> float:
        """The centre of the interval."""
        return 0.5 * (self.lower + self.upper)

    @property
    def half_width(self) -> float:
        """Half its width."""
        return 0.5 * (self.upper - self.lower)
