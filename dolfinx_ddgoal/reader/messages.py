"""Pieces of the sentences in errors and caveats."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.reader.spelling import spelled

AT_A_POINT = (
    "For the value at a point, take the mean over a small region: "
    "`ddg.goals.mean(expression, ddg.goals.near(point, radius))`."
)
WITH_A_FUNCTION = (
    "For a thermal stress, make `uh = fem.Function(V)`, write `sigma(uh) - thermal`, and pass "
    "`u=uh` to `solve`."
)
NONLINEAR_GOALS = (
    "For a von Mises stress, use `ddg.goals.von_mises(sigma(v), region)`; for a principal stress, "
    "`ddg.goals.principal_stress(sigma(v), region)`; for a maximum, "
    "`ddg.goals.peak_stress(sigma(v), share=1e-3)`."
)


def point(x: Iterable[float]) -> str:
    """A place, in the user's coordinates."""
    return "(" + ", ".join(f"{coordinate + 0.0:.9g}" for coordinate in x) + ")"


def vector(x: Floats) -> str:
    """A vector to six digits of its length, which hides the round-off in its other components."""
    return point(x.round(5 - int(np.floor(np.log10(np.abs(x).max() or 1.0)))))


def first_point(comm: MPI.Comm, x: Floats) -> str:
    """The lowest of all ranks' `(points, dim)` by x, then y, then z; or nothing. Collective."""
    lowest = comm.allreduce(x[np.lexsort(x.T[::-1])[:1]].tolist())
    return point(min(lowest)) if lowest else ""


def term(expression: object, width: int = 120) -> str:
    """A UFL expression, cut to a readable length."""
    text = spelled(expression)
    return text if len(text) <= width else text[: width - 3] + "..."


def listing(items: Iterable[object], most: int = 12) -> str:
    """The items as in "1, 2 and 3"."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    """As in "1 cell" and "2,000 cells"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def capital(text: str) -> str:
    """The text as the start of a sentence."""
    return text[:1].upper() + text[1:]


def agreed(comm: MPI.Comm, sentences: Iterable[str]) -> tuple[str, ...]:
    """What any rank has to say, once each and in the same order everywhere. Collective."""
    return tuple(sorted(set().union(*comm.allgather(set(sentences)))))
