"""Preconditioned block conjugate gradients (O'Leary 1980), with deflation by rank."""

from collections import deque
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.parallel.exchanges import total

# A column is solved once √(r·z) is this fraction of the energy norm of its fields.
_ROUND_OFF, _NEAR_FLOOR = 1e-14, 1e7
# Directions are scaled to r·z = 1, which gives each an energy of about one or more. A combination
# with less than this is one that the other columns or the earlier directions already span.
_DEPENDENT = 1e-10
# A single direction with less than this moves along a motion that round-off leaves free.
_IDLE = 1e-3
_DIRECTIONS_KEPT = 200
# A column has stalled once this many iterations change its √(r·z) by less than this share.
_PATIENCE, _STILL = 6, 1e-3
# The recurrence has drifted once the true √(r·z) is this many times its own. A restart must also
# have gained that much for another to follow.
_DRIFT = 10


class BlockCG:
    """Solves A X = B for several columns in one Krylov space. Everything here is collective.

    Args:
        operator: applies A to a block.
        precondition: gives Z and this rank's part of r·z for a block of residuals.
        solution, residual: the start, and B − A X there.
        energy: this rank's part of the squared size of each column, to recognise round-off.

    Attributes:
        history: √(r·z) of each column, at the start and after each iteration.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        operator: Callable[[Floats], Floats],
        precondition: Callable[[Floats], tuple[Floats, Floats]],
        solution: Floats,
        residual: Floats,
        energy: Floats,
    ) -> None:
        self._comm, self._operator, self._precondition = comm, operator, precondition
        self.solution, self._residual = solution, residual
        self.history: list[Floats] = []
        self._previous: deque[tuple[Floats, Floats]] = deque()
        self._exhausted, self._start = False, 0
        self._drift = np.full(residual.shape[1], np.inf)
        self._measure()
        self._floor = _ROUND_OFF * np.sqrt(total(comm, energy) + self.error**2)

    @property
    def error(self) -> Floats:
        """√(r·z) of each column."""
        return self.history[-1]

    @property
    def iterations(self) -> int:
        """How many have been made."""
        return len(self.history) - 1

    @property
    def can_improve(self) -> Bools:
        """For each column, whether it is still above round-off."""
        return (self.error > self._floor) & ~self.is_stalled & (not self._exhausted)

    @property
    def is_stalled(self) -> Bools:
        """For each column, whether the round-off of the operator has halted it above the floor."""
        recent = np.array(self.history[self._start :][-_PATIENCE - 1 :])
        is_still = np.ptp(recent, axis=0) < _STILL * self.error
        return is_still & (self.error > self._floor) & (len(recent) > _PATIENCE)

    def is_above(self, target: Floats) -> bool:
        """Whether some column's √(r·z) is above its target, and can still fall."""
        return bool(np.any((self.error > target) & self.can_improve))

    def is_misled(self, true_error: Floats) -> Bools:
        """For each column, whether √(r·z) is far larger when computed afresh from the solution."""
        return true_error > _DRIFT * np.maximum(self.error, self._floor)

    def has_drifted(self, true_error: Floats) -> bool:
        """Whether a `restart` would pay."""
        return bool(np.any(self.is_misled(true_error) & (_DRIFT * true_error < self._drift)))

    def restart(self, solution: Floats, residual: Floats, true_error: Floats) -> None:
        """Go on from a residual that is more accurate than the operator."""
        self.solution, self._residual = solution, residual
        self._drift, self._exhausted = np.minimum(self._drift, true_error), False
        self._previous.clear()
        self.history.pop()
        self._start = len(self.history)
        self._measure()

    def step(self) -> None:
        """Make one iteration, unless no direction is left."""
        active = self.can_improve
        W = self._z[:, active] / self.error[active]
        if self._previous:
            # Against all kept directions, since deflation breaks the three-term recurrence.
            overlaps = total(self._comm, np.vstack([Q.T @ W for _, Q in self._previous]))
            for old, _ in self._previous:
                W = W - old @ overlaps[: old.shape[1]]
                overlaps = overlaps[old.shape[1] :]
        Q = self._operator(W)
        products = total(self._comm, W.T @ np.hstack([Q, self._residual]))
        gram, work = np.split(products, [W.shape[1]], axis=1)
        error, floor = self.error[active], self._floor[active]
        is_idle = (gram.diagonal() < _IDLE) & (error < _NEAR_FLOOR * floor)
        self._floor[active] = np.where(is_idle, 2 * error, floor)
        values, vectors = np.linalg.eigh((gram + gram.T) / 2 * np.outer(~is_idle, ~is_idle))
        kept = values > _DEPENDENT * max(1.0, values.max(initial=0.0))
        if not kept.any():
            self._exhausted = True
            return
        basis = vectors[:, kept] / np.sqrt(values[kept])
        W, Q, alpha = W @ basis, Q @ basis, basis.T @ work
        self.solution = self.solution + W @ alpha
        self._residual = self._residual - Q @ alpha
        self._previous.append((W, Q))
        while len(self._previous) > 2 and len(self._previous) * len(active) > _DIRECTIONS_KEPT:
            self._previous.popleft()
        self._measure()

    def _measure(self) -> None:
        self._z, products = self._precondition(self._residual)
        self.history.append(np.sqrt(np.maximum(total(self._comm, products), 0.0)))
