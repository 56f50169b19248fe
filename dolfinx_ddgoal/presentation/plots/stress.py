"""Draws the computed stress, with the peaks and the gauges."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from dolfinx_ddgoal.goals.peak.stress_map import StressMap
from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.mesh.singularities import Singularities
from dolfinx_ddgoal.presentation import rounding
from dolfinx_ddgoal.presentation.plots.canvas import Canvas
from dolfinx_ddgoal.presentation.plots.model import GOALS, mark_gauges
from dolfinx_ddgoal.presentation.plots.shapes import Shapes, Surface, gathered, lattice
from dolfinx_ddgoal.presentation.record import Record
from dolfinx_ddgoal.presentation.revolution import ring_factor
from dolfinx_ddgoal.presentation.scene import Scene, Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A sharp corner would take up all the colours. So the scale ends at most this factor above the
# value that all but this share of the surface stays below.
_HEADROOM, _SHARE = 1.3, 1e-3
# That surface keeps this share of the picture's size away from where the stress may be infinite.
_CLEARANCE = 0.04
STAR = {"marker": "*", "ms": 13, "mec": "black", "mew": 0.7, "zorder": 5}


def draw_stress(
    ax: "Axes", goals: Mapping[str, tuple[Record, Subject]], view: tuple[float, float]
) -> None:
    """Draw the stress of one load case, with the marks of some of its goals by name. Collective."""
    subjects = [subject for _, subject in goals.values()]
    scene, comm = subjects[0].scene, subjects[0].scene.comm
    peaks = [subject.goal.stress_map for subject in subjects if subject.goal.stress_map]
    own = max(peaks, key=lambda peak: comm.allreduce(int(peak.inside.sum())), default=None)
    skin, surface = scene.skin()
    field = StressField.of(scene, skin, surface, own)
    ax.set(title="The computed " + ("flux" if "flux" in field.label else "stress"), aspect="equal")
    if comm.rank > 0:
        return

    canvas = Canvas(ax, surface, view)
    # A peak may lie on a singular corner. A gauge reads a finite stress, which the scale must show.
    gauges = [gauge for subject in subjects for gauge in subject.gauges]
    field.paint(canvas, canvas.size, [(np.array(g.points[0]), g.radius) for g in gauges])
    for (name, (result, subject)), colour in zip(goals.items(), cycle(GOALS)):
        if result.location is None:
            mark_gauges(canvas, name, subject, colour)
        else:
            x = np.array([result.location[: canvas.dim]])
            canvas.marks(x, caption(name, result), mfc=colour, **STAR)
    if own is None:
        x = surface.x[np.unravel_index(field.values.argmax(), field.values.shape)]
        text = f"highest value drawn, {field.values.max():.3g}: not certified"
        canvas.marks(x[None], text, mfc="w", **STAR | {"zorder": 4})  # under a hot spot there
    canvas.finish(scene.axis_names)


def caption(name: str, result: Record) -> str:
    """A goal's entry in a legend."""
    doubt = "" if result.guaranteed else ", NOT guaranteed"
    return f"{name} in {rounding.interval(result.lower, result.upper)}{doubt}"


@dataclass(frozen=True)
class StressField:
    """The computed stress on a surface, on rank 0.

    Attributes:
        x, values: `(triangles, points, ...)`. A value is NaN outside the region of a peak.
        sizes: `(triangles,)`.
        singular: `(points, dim)` on the supports and corners where the stress may be infinite.
    """

    label: str
    x: Floats
    values: Floats
    sizes: Floats
    singular: Floats

    @classmethod
    def of(
        cls, scene: Scene, skin: Shapes, surface: Surface, own: StressMap | None
    ) -> "StressField":
        """The material's stress, or a peak's `own`. Collective."""
        values = scene.von_mises(skin, lattice(2, surface.strokes)[0], own)
        if own is None:
            values /= ring_factor(scene.model)
        cells, label = scene.cells, "von Mises stress"
        if cells.physics.is_scalar:
            label = "length of the flux"
        elif own is None and cells.dim == 2 and cells.axis is None:
            label += ",\nwith σ_zz taken as 0"
        arrays = values, skin.sizes, _singular_points(scene)
        return cls(label, surface.x, *(gathered(scene.comm, array) for array in arrays))

    def paint(
        self,
        canvas: Canvas,
        size: float,
        gauges: list[tuple[Floats, float]],
        shown: Bools | None = None,
        is_section: bool = False,
    ) -> None:
        """Colour the surface, with a scale that has the finite element maximum above it.

        Args:
            size: that of what the picture shows.
            gauges: centres and radii of places that the scale must cover.
            shown: `(triangles, points)` those in a close view, whose range the scale then spans.
            is_section: draw it flat, without the edges of the cells that make it jagged.
        """
        from matplotlib import cm, colormaps, colors

        values = self.values if shown is None else np.where(shown, self.values, np.nan)
        highest = float(np.nan_to_num(values).max())
        distance = KDTree(self.singular).query(self.x, distance_upper_bound=_CLEARANCE * size)[0]
        clear = np.where(np.isinf(distance), values, np.nan)
        top = _HEADROOM * _level(clear if np.isfinite(clear).any() else values, self.sizes)
        for centre, radius in gauges:
            inside = np.linalg.norm(self.x - centre[: canvas.dim], axis=2) <= radius
            top = max(top, float(np.nan_to_num(values[inside]).max(initial=0.0)))
        top = min(highest, top or highest) or 1.0
        low = 0.0 if shown is None else float(np.nanmin(values, initial=0.9 * top))
        shades = colormaps["YlOrRd"].with_extremes(bad="0.85", over="#3d0012")
        scale: Any = cm.ScalarMappable(colors.Normalize(low, top), shades)
        canvas.paint(scale.to_rgba(self.values), shaded=not is_section)
        if not is_section:
            canvas.edges(has_rim=shown is None)
        heading = f"FE maximum\n{'' if shown is None else 'here '}{highest:.4g}"
        canvas.colour_bar(scale, self.label, is_cut=top < highest, heading=heading)
        if np.isnan(self.values).any():
            canvas.swatch("outside the region of the peak", "0.85")


def _singular_points(scene: Scene) -> Floats:
    """This rank's, on singular ridges and on all supports but plane rollers. Collective."""
    cells = scene.model.cells
    ridges = Singularities.of(scene.comm, cells, for_gauges=True)
    on_ridges = lattice(1, 8)[0] @ ridges.ends[ridges.kink == 0]
    grips = cells.is_supported
    grips[grips] = ~cells.roller_axes(*np.nonzero(grips)).any(axis=1)
    on_grips = Shapes.of(cells, grips).places(lattice(cells.dim - 1, 4)[0])
    x = np.concatenate([own.reshape(-1, cells.dim) for own in (on_ridges, on_grips)])
    return x + scene.model.shift[: cells.dim]


def _level(values: Floats, sizes: Floats) -> float:
    """The value that only a small share of the surface exceeds."""
    weights = (sizes[:, None] * np.isfinite(values)).ravel()
    order = np.argsort(-np.nan_to_num(values).ravel())
    passed = np.searchsorted(np.cumsum(weights[order]), _SHARE * weights.sum())
    return float(np.nan_to_num(values.ravel()[order[passed]]))
