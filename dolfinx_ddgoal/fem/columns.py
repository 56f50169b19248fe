"""Which right-hand sides are loads, and which are goals."""

from dataclasses import dataclass

# The column that has the supports' values. In every other, the supports are at rest.
FORWARD = 0


@dataclass(frozen=True)
class Columns:
    """Every stage works on all right-hand sides at once: first the loads, then the goals."""

    num_loads: int
    count: int

    @property
    def loads(self) -> slice:
        """The columns of the forward problems."""
        return slice(0, self.num_loads)

    @property
    def goals(self) -> slice:
        """Those of the adjoint problems."""
        return slice(self.num_loads, self.count)
