"""Draws the computed stress around one gauge or peak."""

from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.goals.gauges.balls import SurfaceGauge
from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.presentation.plots.canvas import Canvas, camera
from dolfinx_ddgoal.presentation.plots.panels import VIEW
from dolfinx_ddgoal.presentation.plots.shapes import Shapes, Surface, lattice
from dolfinx_ddgoal.presentation.plots.stress import STAR, StressField, caption
from dolfinx_ddgoal.presentation.record import Record
from dolfinx_ddgoal.presentation.scene import Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The view reaches so many of the gauge's radii from its centre, or this share of a peak's part.
_RADII, _SHARE = 5, 0.06
_INK = "#0040c0"


class CloseView:
    """The surroundings of a goal that has a gauge or a location. All is collective.

    A solid is seen from outside. It is cut open if the gauge is not one on its surface.

    Attributes:
        view: the elevation and the azimuth of the eye, in degrees.
    """

    def __init__(self, name: str, result: Record, subject: Subject) -> None:
        self._name, self._result, self._subject = name, result, subject
        scene, gauges = subject.scene, subject.gauges
        cells, comm, shift = scene.cells, scene.comm, scene.model.shift[: scene.cells.dim]
        self._points = np.array([x for g in gauges for x in g.points] or [result.location or ()])
        self._points = self._points[:, : cells.dim]
        self._centre, self._radius = self._points.mean(axis=0), gauges[0].radius if gauges else 0.0
        corners = comm.allreduce([np.max(s * cells.x, (0, 1), initial=-np.inf) for s in (-1, 1)])
        size = float(np.linalg.norm(np.max(corners[::2], axis=0) + np.max(corners[1::2], axis=0)))
        length = float(np.linalg.norm(np.ptp(self._points, axis=0)))
        reach = min(_RADII * self._radius, max(size / 4, 1.5 * self._radius)) or _SHARE * size
        self._reach = max(reach, 0.75 * length)

        centre, facets = self._centre - shift, Facets(comm, scene.output.vertices)
        skin, self.view = Shapes.skin(cells, facets), VIEW
        self.is_cut = cells.dim == 3 and any(not isinstance(g, SurfaceGauge) for g in gauges)
        if cells.dim == 3:
            near = _within(skin, centre, self._radius or self._reach / 4)
            outwards = total(comm, near.sizes @ near.normals)
            self.view = _view_from(outwards)
            if self.is_cut:
                self.view = _view_across(self._points[-1] - self._points[0] if length else outwards)
        if self.is_cut:
            depth = (cells.x.mean(axis=1) - centre) @ camera(self.view)[2]
            skin = Shapes.skin(cells, facets, depth <= 0)
        if cells.dim == 3:
            skin = _in_sight(comm, skin, centre, self._reach, camera(self.view))
        else:
            skin = _within(skin, centre, self._reach * np.sqrt(2))
        self._surface = Surface.of(comm, skin, scene.output.vertices, scene.model.shift)
        self._field = StressField.of(scene, skin, self._surface, subject.goal.stress_map)

    def draw(self, ax: "Axes") -> None:
        """With the gauge to scale."""
        scene = self._subject.scene
        ax.set(aspect="equal")
        if scene.comm.rank > 0:
            return
        canvas = Canvas(ax, self._surface, self.view)
        shown = canvas.close_in(self._centre, self._reach)
        gauges = [(x, self._radius) for x in self._points if self._radius]
        self._field.paint(canvas, 3 * self._reach, gauges, shown, self.is_cut)
        label = caption(self._name, self._result)
        if self._radius:
            canvas.gauge(self._points, self._radius, f"{label}\nradius {self._radius:.3g}", _INK)
        else:
            canvas.marks(self._points, label, mfc=_INK, **STAR)
        canvas.finish(scene.axis_names)


def _within(shapes: Shapes, centre: Floats, reach: float) -> Shapes:
    """The triangles that may come that near."""
    return _among(shapes, _gaps(shapes.places(lattice(2, 2)[0]) - centre) <= reach)


def _in_sight(comm: MPI.Comm, skin: Shapes, centre: Floats, reach: float, axes: Floats) -> Shapes:
    """Those in a camera's view, up to the first wall that would hide its middle. Collective."""
    seen = (skin.places(lattice(2, 2)[0]) - centre) @ axes.T
    gaps, depth = _gaps(seen[..., :2]), seen[..., 2].min(axis=1)
    hides = (gaps <= reach / _RADII) & (depth > reach / 2)
    wall = comm.allreduce(depth[hides].min(initial=np.inf), MPI.MIN)
    return _among(skin, (gaps <= reach * np.sqrt(2)) & (depth < 0.8 * wall))


def _gaps(x: Floats) -> Floats:
    """About how near the origin triangles come, given their corners and their sides' middles."""
    return np.linalg.norm(x, axis=2).min(axis=1) - np.linalg.norm(np.ptp(x, axis=1), axis=1) / 3


def _among(shapes: Shapes, own: Bools) -> Shapes:
    facet = None if shapes.facet is None else shapes.facet[own]
    return Shapes(shapes.cells, shapes.rows[own], shapes.corners[own], facet)


def _view_across(line: Floats) -> tuple[float, float]:
    """At right angles to it, and as nearly as may be along −y, x or z."""
    axis = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])[np.abs(line[[1, 0, 2]]).argmin()]
    return _angles(axis - line * (axis @ line) / (line @ line or 1.0))


def _view_from(outwards: Floats) -> tuple[float, float]:
    """A little aside of that direction, which shows the surface's relief."""
    if not outwards.any():
        return VIEW
    return _angles(outwards / np.linalg.norm(outwards) + 0.4 * camera(VIEW)[2])


def _angles(eye: Floats) -> tuple[float, float]:
    elevation, azimuth = np.arctan2(eye[2], np.hypot(*eye[:2])), np.arctan2(eye[1], eye[0])
    return float(np.degrees(elevation)), float(np.degrees(azimuth))
