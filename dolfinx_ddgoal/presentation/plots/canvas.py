"""Draws a part and marks on it, on plain axes. A solid is in parallel projection.

What the solid hides is drawn faint or dashed, so that one view shows every support and load.
"""

from collections.abc import Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.mesh.topology import match_sides
from dolfinx_ddgoal.presentation.plots.shapes import Surface, lattice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# As shares of the part's size: the depth at which a point is hidden, the least gap between marks,
# and the longest arrow.
_DEPTH, _GAP, _ARROW = 3e-3, 0.05, 0.09
_FAINT = 0.3
_REST = "#d62728"
_MOST_MESH_LINES = 3_000
# Neighbouring faces whose normals have a smaller cosine meet at an edge of the body.
_CREASE = 0.8


class Canvas:
    """Axes with a part on them. Points are in the user's coordinates. Use it on rank 0 only."""

    def __init__(self, ax: "Axes", surface: Surface, view: tuple[float, float]) -> None:
        self.ax, self.dim, self._surface = ax, surface.x.shape[2], surface
        self.size = float(np.linalg.norm(np.ptp(surface.x, axis=(0, 1))))
        self._camera = np.eye(3)[:, :2] if self.dim == 2 else camera(view)
        self._legend: dict[str, Any] = {}
        self._window: Floats | None = None
        self.faces_the_eye = self._seen(surface.normals[:, : self.dim])[:, 2] >= 0

        count, points = surface.x.shape[:2]
        own = lattice(2, surface.strokes)[1]
        triangles = (points * np.arange(count)[:, None, None] + own).reshape(-1, 3)
        self._points = self._seen(surface.x).reshape(-1, 3)
        corners = self._points[triangles]
        self._light = np.ones(len(self._points))
        if self.dim == 3:
            normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
            outwards = np.repeat(self._seen(surface.normals), len(own), axis=0)
            normals *= np.sign(np.sum(normals * outwards, axis=1, keepdims=True))
            normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
            self._light[triangles] = 0.85 + 0.15 * (normals @ [-0.35, 0.6, 0.71])[:, None]
            front = np.flatnonzero(normals[:, 2] > 0)
            triangles = triangles[front[np.argsort(corners[front, :, 2].mean(axis=1))]]
        self._triangles = triangles

    def paint(self, colours: Floats, *, shaded: bool = True) -> None:
        """Fill the part, given RGBA at each point of its surface."""
        from matplotlib import collections, tri

        colours = np.broadcast_to(colours, (*self._surface.x.shape[:2], 4)).reshape(-1, 4).copy()
        if shaded:
            colours[:, :3] *= self._light[:, None]
        mesh = tri.Triangulation(self._points[:, 0], self._points[:, 1], self._triangles)
        # To measure the skin, matplotlib would make a path of each triangle, which is slow.
        skin = collections.TriMesh(mesh, facecolors=colours, rasterized=True, in_layout=False)
        self.ax.add_collection(skin, autolim=False)
        self.ax.update_datalim(self._points[:, :2])

    def edges(self, regions: Floats | None = None, *, has_rim: bool = True) -> None:
        """Draw the mesh, unless it is fine, and the edges of the part.

        Args:
            regions: a label for each triangle of the surface. Their visible outlines are then
                drawn in black, and the other edges in white.
            has_rim: whether a solid's surface ends only at the solid's edges, and was not cropped.
        """
        sides, opposite, is_edge = _sides(self._surface)
        neighbour, once = opposite // 3, opposite < np.arange(opposite.size).reshape(-1, 3)
        is_edge |= (opposite < 0) & (has_rim or self.dim == 2)
        if len(opposite) <= _MOST_MESH_LINES:
            lines = sides[once & ~is_edge]
            self.lines(lines, hidden=False, color="black", alpha=0.15, lw=0.4, rasterized=True)
        if regions is None:
            self.lines(sides[once & is_edge], hidden=has_rim, color="black", lw=0.8)
            return
        outline = (opposite < 0) | (regions[neighbour] != regions[:, None])
        outline |= self.faces_the_eye[neighbour] != self.faces_the_eye[:, None]
        self.lines(sides[once & is_edge & ~outline], hidden=False, color="white", lw=0.6)
        self.lines(sides[once & outline], hidden=False, color="black", lw=0.9)

    def at_rest(self, surface: Surface, label: str) -> None:
        """Draw the edges that the part had before it moved."""
        from matplotlib.lines import Line2D

        sides, opposite, is_crease = _sides(surface)
        once = opposite < np.arange(opposite.size).reshape(-1, 3)
        self.lines(sides[once & (is_crease | (opposite < 0))], hidden=False, color=_REST, lw=0.7)
        self._legend[label] = Line2D([], [], color=_REST, lw=0.7)

    def close_in(self, centre: Floats, reach: float) -> Bools:
        """Show only a square around a point. Gives the surface's points that are seen in it."""
        middle = self._seen(centre)[:2]
        self._window = np.array([middle - reach, middle + reach])
        inside = np.abs(self._points[:, :2] - middle).max(axis=1) <= reach
        facing = np.repeat(self.faces_the_eye, self._surface.x.shape[1])
        return (inside & facing).reshape(self._surface.x.shape[:2])

    def lines(self, x: Floats, *, hidden: bool = True, **style: Any) -> None:
        """Lines through points, `(lines, points, dim)`. `hidden` draws the hidden parts too."""
        from matplotlib.collections import LineCollection

        seen = self._seen(np.stack([x[:, :-1], x[:, 1:]], axis=2)).reshape(-1, 2, 3)
        behind = self._is_hidden(seen.mean(axis=1))
        self.ax.add_collection(
            LineCollection(list(seen[~behind, :, :2]), capstyle="round", **style)
        )
        if hidden and behind.any():
            style |= {"alpha": _FAINT, "linestyle": ":"}
            self.ax.add_collection(LineCollection(list(seen[behind, :, :2]), **style))

    def cover(
        self, x: Floats, label: str | None, colour: Any, hatch: str = "", width: float = 3
    ) -> None:
        """Tint or hatch edges or triangles, given at a `lattice` with the surface's strokes."""
        from matplotlib import colors, lines, patches, path

        if not len(x):
            return
        if x.shape[1] == self._surface.strokes + 1:
            self.lines(x, color=colour, lw=width, zorder=1.9 - width / 100)
            self._list(label, lines.Line2D([], [], color=colour, lw=width))
            return
        seen = self._seen(x)[:, lattice(2, self._surface.strokes)[1]].reshape(-1, 3, 3)
        behind = self._is_hidden(seen.mean(axis=1))
        # In one path, triangles show no seams, but they must all turn the same way.
        clockwise = np.linalg.det(seen[:, 1:, :2] - seen[:, :1, :2]) < 0
        seen[clockwise] = seen[clockwise, ::-1]
        for chosen, strength in (behind, _FAINT), (~behind, 1.0):
            style: dict[str, Any] = {
                "facecolor": colors.to_rgba(colour, strength * (0.1 if hatch else 0.55)),
                "edgecolor": colors.to_rgba(colour, strength),
                "hatch": hatch,
                "lw": 0,
            }
            if chosen.any():
                shape = path.Path.make_compound_path_from_polys(seen[chosen, :, :2])
                self.ax.add_artist(patches.PathPatch(shape, rasterized=not hatch, **style))
        self._list(label, patches.Patch(**style))

    def marks(self, x: Floats, label: str | None, **style: Any) -> None:
        """A marker at each point. `style` is for `Axes.plot`."""
        seen = self._seen(x)
        behind = self._is_hidden(seen)
        style = {"ls": "", "zorder": 4, "clip_on": False, "in_layout": False, **style}
        self.ax.plot(*seen[behind, :2].T, alpha=1.5 * _FAINT, **style)
        (line,) = self.ax.plot(*seen[~behind, :2].T, **style)
        self._list(label, line)

    def wedge(self, axis: int) -> Floats:
        """A marker that points along an axis and ends at its place."""
        along = self._camera[:2, axis] / max(np.linalg.norm(self._camera[:2, axis]), 1e-300)
        across = (0.45 if self.dim == 2 else 0.25) * along[::-1] * [1, -1]
        return np.array([[0, 0], across - along, -across - along, [0, 0]])

    def arrows(self, x: Floats, vectors: Floats, leave: Bools, label: str, colour: Any) -> None:
        """Arrows in proportion. Those marked `leave` start at their point; the others end there."""
        from matplotlib import colors, lines

        seen, lengths = self._seen(x), np.linalg.norm(vectors, axis=1)
        shafts = self._seen(vectors * (_ARROW * self.size / (lengths.max() or 1.0)))[:, :2]
        tails = seen[:, :2] - shafts * ~leave[:, None]
        inks = [colors.to_rgba(colour, _FAINT if own else 1) for own in self._is_hidden(seen)]
        units: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "units": "inches"}
        self.ax.quiver(*tails.T, *shafts.T, color=inks, width=0.016, zorder=3, **units)
        self.ax.update_datalim(np.concatenate([tails, tails + shafts]))
        self._legend[label] = lines.Line2D([], [], color=colour, ls="", marker="$→$", ms=14)

    def ball(self, centre: Floats, radius: float, label: str, colour: Any) -> None:
        """A circle to scale, and a marker that shows even if the circle is too small to."""
        from matplotlib.patches import Circle

        x, y, _ = self._seen(centre)
        self.ax.add_patch(Circle((x, y), radius, fill=False, color=colour, lw=1.2, zorder=4))
        self.marks(centre[None], label, marker="o", ms=11, mfc="none", mec=colour, mew=1.6)

    def gauge(self, x: Floats, radius: float, label: str, colour: Any) -> None:
        """Circles to scale around points, and the line that joins them, in front of all else."""
        from matplotlib import lines, patches

        seen = self._seen(x)[:, :2]
        for left, up in seen:
            self.ax.add_patch(patches.Circle((left, up), radius, fill=False, ec=colour, zorder=4))
        self.ax.plot(*seen.T, "+-", color=colour, zorder=4)
        self._legend[label] = lines.Line2D([], [], ls="", marker="o", mfc="none", color=colour)

    def write(self, x: Floats, text: str) -> None:
        """A short label at a point."""
        box = {"boxstyle": "round", "facecolor": "white", "alpha": 0.8, "lw": 0}
        left, up, _ = self._seen(x)
        self.ax.text(left, up, text, ha="center", va="center", size="small", bbox=box, zorder=5)

    def swatch(self, label: str, colour: Any) -> None:
        """Add a colour to the legend."""
        from matplotlib.patches import Patch

        self._legend[label] = Patch(facecolor=colour, edgecolor="black", lw=0.5)

    def colour_bar(
        self, scale: Any, label: str, *, is_cut: bool = False, heading: str = ""
    ) -> None:
        """Add a colour scale on the right, which is tall enough beside a slender part too."""
        width, height = np.ptp(self._points[:, :2], axis=0) + 0.05 * self.size
        aspect = width / height if self._window is None else 1.0
        tall, wide = max(1.0, 0.4 * aspect), 0.03 * max(1.0, 1 / aspect)
        bar = self.ax.inset_axes((1 + wide, (1 - tall) / 2, wide, tall * (0.84 if heading else 1)))
        self.ax.figure.colorbar(scale, cax=bar, label=label, extend="max" if is_cut else "neither")
        if heading:
            bar.set_title(heading, loc="left", size="small", pad=14 if is_cut else 8)

    def note(self, label: str) -> None:
        """Add a line of text to the legend."""
        from matplotlib.patches import Patch

        self._legend[label] = Patch(visible=False)

    def spread(self, x: Floats, gaps: float = 1.0, most: int = 40) -> Ints:
        """Some of the points, each as far as can be from those before it."""
        chosen = [int(np.lexsort(x.T)[0])]
        distance = np.linalg.norm(x - x[chosen[0]], axis=1)
        while len(chosen) < most and distance.max() > gaps * _GAP * self.size:
            chosen.append(int(distance.argmax()))
            distance = np.minimum(distance, np.linalg.norm(x - x[chosen[-1]], axis=1))
        return np.array(chosen)

    def finish(self, names: Sequence[str] = "xyz") -> None:
        """Set the limits, and add the legend below and the directions of the axes so named."""
        from matplotlib.transforms import ScaledTranslation

        ax = self.ax
        if self.dim == 2:
            ax.set(xlabel=names[0], ylabel=names[1])
        elif self._window is None:
            length = 0.07 * self.size
            self._triad(self._points[:, :2].min(axis=0) - [1.8 * length, 0], length)
            ax.set_axis_off()
        else:
            length = 0.1 * float(np.ptp(self._window[:, 0]))
            self._triad(self._window[0] + 1.6 * length, length)
            ax.set(xticks=[], yticks=[])
        ax.update_datalim(ax.dataLim.padded(0.025 * self.size).get_points())
        ax.margins(0)
        ax.autoscale_view()
        if self._window is not None:
            ax.set(xlim=self._window[:, 0], ylim=self._window[:, 1])
        if not self._legend:
            return
        below = ax.transAxes + ScaledTranslation(
            0, -0.45 * (self.dim == 2), ax.figure.dpi_scale_trans
        )
        legend = ax.legend(
            self._legend.values(),
            self._legend.keys(),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            ncols=1 + (len(self._legend) > 3 and max(map(len, self._legend)) < 100),
            fontsize="small",
            frameon=False,
        )
        for text in legend.get_texts():
            text.set(parse_math=False, usetex=False)

    def _list(self, label: str | None, sample: Any) -> None:
        if label is not None:
            self._legend[label] = sample

    def _triad(self, origin: Floats, length: float) -> None:
        for name, along in zip("xyz", length * self._camera[:2].T, strict=True):
            if np.linalg.norm(along) < 0.05 * length:
                continue
            self.ax.plot(*np.array([origin, origin + along]).T, color="0.3", lw=1)
            left, up = origin + 1.3 * along
            self.ax.text(left, up, name, ha="center", va="center", size="small", color="0.3")

    def _seen(self, x: Floats) -> Floats:
        """Rightwards, upwards and towards the eye."""
        return x @ self._camera.T

    def _is_hidden(self, seen: Floats) -> Bools:
        hidden = np.zeros(len(seen), dtype=bool)
        if self.dim == 2 or not len(seen):
            return hidden
        corners = self._points[self._triangles]
        centres = corners[..., :2].mean(axis=1)
        radii = np.linalg.norm(corners[..., :2] - centres[:, None], axis=2).max(axis=1)
        near = KDTree(seen[:, :2]).query_ball_point(centres, radii)
        point = np.fromiter(chain.from_iterable(near), dtype=int)
        arms = np.repeat(corners, [len(own) for own in near], axis=0) - seen[point, None]
        this, following = arms[:, [1, 2, 0]], arms[:, [2, 0, 1]]
        weights = this[..., 0] * following[..., 1] - this[..., 1] * following[..., 0]
        area = weights.sum(axis=1)
        weights /= np.where(area == 0, np.nan, area)[:, None]
        nearer = np.sum(weights * arms[..., 2], axis=1) > _DEPTH * self.size
        hidden[point[nearer & (weights.min(axis=1) > -1e-9)]] = True
        return hidden


def _sides(surface: Surface) -> tuple[Floats, Ints, Bools]:
    """The points of each triangle's sides, the sides opposite, and which of them are creases."""
    opposite = match_sides(surface.vertices)
    cosines = np.einsum("ti,tfi->tf", surface.normals, surface.normals[opposite // 3])
    along = np.nonzero(lattice(2, surface.strokes)[0].T == 0)[1].reshape(3, -1)
    return surface.x[:, along], opposite, (opposite >= 0) & (cosines < _CREASE)


def camera(view: tuple[float, float]) -> Floats:
    """Rows: rightwards, upwards and towards the eye. The z axis is upright."""
    elevation, azimuth = np.radians(view)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    eye = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)
    return np.array([right, np.cross(eye, right), eye])
