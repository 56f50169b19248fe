"""Which right-hand sides are loads, and which are goals."""

from dataclasses import dataclass

from dolfinx_ddgoal.kernels.arrays import Floats

# The first load. It is the one column that has the supports' values.
FORWARD = 0


@dataclass(frozen=True)
class Columns:
    """Every stage works on all right-hand sides at once: `FORWARD`, the goals, the other loads."""

    num_loads: int
    count: int

    @property
    def goals(self) -> range:
        """The columns of the adjoint problems."""
        return range(1, self.count - self.num_loads + 1)

    @property
    def loads(self) -> list[int]:
        """Those of the forward problems."""
        return [FORWARD, *range(self.goals.stop, self.count)]


@dataclass(frozen=True)
class Cases:
    """The factored sums of the loads that are certified, and each goal's constant part in them.

    Attributes:
        factors: `(cases, loads)`.
        constants: `(columns,)` the parts that count once in each case.
        by_load, by_load_error: `(loads, columns)` those that go with a load's factor.
    """

    factors: Floats
    constants: Floats
    by_load: Floats
    by_load_error: Floats

    def constant(self, column: int, factors: Floats) -> float:
        """A goal's whole constant part, for `(loads,)` factors."""
        return float(self.constants[column] + factors @ self.by_load[:, column])
