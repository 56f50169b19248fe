"""Notices when a remainder, not the mesh's size, makes an interval wide."""

from collections.abc import Sequence

import numpy as np

from dolfinx_ddgoal.adaptivity.progress import Progress
from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.mesh.distortion import CURES, sliver_excess
from dolfinx_ddgoal.parallel.exchanges import total

# A remainder swamps a bound if it is this share of it, and most of that lies in cells that come
# this near their limit. An interval gets a note only if it is wider than this share of its value.
_SWAMPING, _DISTORTED, _WIDE = 0.75, 0.5, 0.1
_REMAINDER = (
    "The interval still contains zero, and most of its width comes from curved cells, or from "
    "loads or materials that vary too much within a cell. Start from a mesh that is finer there."
)
_MAY_BE_ZERO = "The goal may be zero, which rtol alone cannot meet. Set atol."


def width_notes(layout: Layout, certificate: Certificate, goal: Progress) -> tuple[str, ...]:
    """One note if the goal's interval is wide, and the reason can be told. Collective."""
    if goal.upper - goal.lower <= _WIDE * abs(goal.upper + goal.lower):
        return ()
    if (place := _swamped_at(layout, certificate, [0, *goal.columns])) is not None:
        return (f"Thin or strongly curved cells near ({place}) make up most of the width. {CURES}",)
    if not (goal.is_open and layout.options.is_adaptive and goal.lower <= 0 <= goal.upper):
        return ()
    errors = (certificate.errors[k] for k in (0, *goal.columns))
    if any(2 * error.remainder > error.total for error in errors):
        return (_REMAINDER,)
    return () if layout.options.atol else (_MAY_BE_ZERO,)


def is_hopeless(layout: Layout, certificate: Certificate) -> bool:
    """Whether such cells of a solid leave a remainder above the stress itself. Collective.

    Their children are about as distorted, so refining them takes minutes and gains little.
    """
    is_lost = layout.mesh.cells.dim == 3 and certificate.errors[0].remainder > certificate.size[0]
    return bool(is_lost) and _swamped_at(layout, certificate, [0]) is not None


def _swamped_at(layout: Layout, certificate: Certificate, columns: Sequence[int]) -> str | None:
    """The place of the worst cell, if the error of one of the columns is swamped."""
    comm, cells = layout.mesh.comm, layout.mesh.cells
    errors = certificate.errors
    columns = [k for k in columns if errors[k].remainder > _SWAMPING * errors[k].total]
    if cells.bend is None or not columns:
        return None
    rows = np.flatnonzero(cells.is_curved)
    rows = rows[sliver_excess(Maps.of(cells.x[rows], cells.bend[rows]), cells.physics) > _DISTORTED]
    squares = certificate.cell_total[:, columns]
    shares = squares[rows] / total(comm, squares.sum(axis=0))
    if total(comm, shares.sum(axis=0)).max() < 0.5:
        return None
    worst = []
    if len(rows):
        worst = [(shares.max(), cells.x[rows[shares.max(axis=1).argmax()]].mean(axis=0).tolist())]
    return ", ".join(f"{x + 0.0:.6g}" for x in max(comm.allreduce(worst))[1])
