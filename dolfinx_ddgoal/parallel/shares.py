"""The few items, over all ranks, that hold most of a sum."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats
from dolfinx_ddgoal.parallel.exchanges import total

_BINS = 256


def largest_share(comm: MPI.Comm, indicators: Floats, fraction: float) -> Bools:
    """Dörfler's marking: the fewest items, over all ranks, that hold this fraction. Collective."""
    wanted = fraction * comm.allreduce(float(indicators.sum()))
    top = comm.allreduce(float(indicators.max(initial=0.0)), MPI.MAX)
    if not top > 0:
        return np.zeros(len(indicators), dtype=bool)
    ascending = np.sort(indicators)
    above = np.concatenate([np.cumsum(ascending[::-1])[::-1], [0.0]])
    low, high = top * EPS, top
    for _ in range(3):
        thresholds = np.geomspace(low, high, _BINS)
        shares = total(comm, above[np.searchsorted(ascending, thresholds)])
        last = min(max(int(np.sum(shares >= wanted)), 1), _BINS - 1)
        low, high = thresholds[last - 1], thresholds[last]
    return indicators >= low
