"""Which right-hand sides are loads, and which are goals."""

from dataclasses import dataclass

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
