"""Draws the computed stress, with the peaks and the gauges."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.presentation import rounding
from dolfinx_ddgoal.presentation.plots.canvas import Canvas
from dolfinx_ddgoal.presentation.plots.model import GOALS, mark_gauges
from dolfinx_ddgoal.presentation.plots.shapes import gathered, lattice
from dolfinx_ddgoal.presentation.record import Record
from dolfinx_ddgoal.presentation.scene import Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A sharp corner would take up all the colours. So the scale ends at most this factor above the
# value that all but this share of the surface stays below.
_HEADROOM, _SHARE = 1.3, 1e-3


def draw_stress(
    ax: "Axes", goals: Mapping[str, tuple[Record, Subject]], view: tuple[float, float]
) -> None:
    """Draw the stress of one run, with the marks of some of its goals by name. Collective."""
    from matplotlib import cm, colormaps, colors

    subjects = [subject for _, subject in goals.values()]
    scene, comm = subjects[0].scene, subjects[0].scene.comm
    peaks = [subject.goal.stress_map for subject in subjects if subject.goal.stress_map]
    own = max(peaks, key=lambda peak: comm.allreduce(int(peak.inside.sum())), default=None)
    skin, surface = scene.skin()
    values = gathered(comm, scene.von_mises(skin, lattice(2, surface.strokes)[0], own))
    sizes = gathered(comm, skin.sizes)

    label = "von Mises stress"
    if scene.cells.physics.is_scalar:
        label = "length of the flux"
    elif own is None and scene.cells.dim == 2:
        label += ",\nwith σ_zz taken as 0"
    ax.set(title="The computed " + ("flux" if "flux" in label else "stress"), aspect="equal")
    if comm.rank > 0:
        return

    canvas, highest = Canvas(ax, surface, view), float(np.nan_to_num(values).max())
    top = min(highest, _HEADROOM * _level(values, sizes) or highest)
    shades = colormaps["YlOrRd"].with_extremes(bad="0.85")
    scale = cm.ScalarMappable(colors.Normalize(0, top or 1.0), shades)
    canvas.paint(scale.to_rgba(values))
    canvas.edges()
    canvas.colour_bar(scale, label, is_cut=top < highest)
    if np.isnan(values).any():
        canvas.swatch("outside the region of the peak", "0.85")

    star = {"marker": "*", "ms": 13, "mec": "black", "mew": 0.7, "zorder": 5}
    for (name, (result, subject)), colour in zip(goals.items(), cycle(GOALS)):
        mark_gauges(canvas, name, subject, colour)
        if result.location is not None:
            text = f"{name} in {rounding.interval(result.lower, result.upper)}"
            text += "" if result.guaranteed else ", NOT guaranteed"
            canvas.marks(np.array([result.location[: canvas.dim]]), text, mfc=colour, **star)
    if own is None:
        x = surface.x[np.unravel_index(values.argmax(), values.shape)]
        star["zorder"] = 4  # under a hot spot at the same place
        canvas.marks(x[None], f"highest value drawn, {highest:.3g}: not certified", mfc="w", **star)
    canvas.finish()


def _level(values: Floats, sizes: Floats) -> float:
    """The value that only a small share of the surface exceeds."""
    weights = (sizes[:, None] * np.isfinite(values)).ravel()
    order = np.argsort(-np.nan_to_num(values).ravel())
    passed = np.searchsorted(np.cumsum(weights[order]), _SHARE * weights.sum())
    return float(np.nan_to_num(values.ravel()[order[passed]]))
