"""Draws the model as it was read."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.mesh.numbering import opened
from dolfinx_ddgoal.mesh.seams import translations
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.presentation import inventory, revolution
from dolfinx_ddgoal.presentation.plots.canvas import Canvas
from dolfinx_ddgoal.presentation.plots.shapes import Shapes, Surface, gathered, lattice
from dolfinx_ddgoal.presentation.scene import Scene, Subject
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.supports.sliding import named_sides

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MATERIALS = ("#e4e4e4", "#e6d5b0", "#bcd3df", "#c8d9b8", "#d9c2d0", "#a9a9a9")
_SUPPORTS = ("#0057b8", "#00a0b0", "#00296b", "#6f8fe8", "#00695c", "#546e7a")
_LOADS = {"traction": "#d62728", "force": "#e07b00", "prestress": "#a0522d"}
GOALS = ("#c000c0", "#444444", "#7b3fe4", "#9a8700", "#ff5fa2")
_SPRINGS = ("#2e7d32", "#8bb800", "#14401a")
_PERIODS = ("#4a148c", "#00b8d4", "#00a152")
_ZIGZAG = [(-4, 0), (-3, 0), (-2, 2), (-1, -2), (0, 2), (1, -2), (2, 2), (3, 0), (4, 0)]
_MOST_BODIES = 12


def draw_model(ax: "Axes", goals: Mapping[str, Subject], view: tuple[float, float]) -> None:
    """Draw the model of one run, with the regions of some of its goals by name. Collective."""
    scene = next(iter(goals.values())).scene
    drawing = _Drawing(ax, scene, view)
    drawing.materials()
    drawing.bodies()
    drawing.supports()
    drawing.periods()
    drawing.springs()
    drawing.loads()
    for (name, subject), colour, hatch in zip(goals.items(), cycle(GOALS), cycle("/\\|-")):
        drawing.goal(name, subject, colour, 2 * hatch)
    ax.set(title="The model as read", aspect="equal")
    if drawing.canvas:
        drawing.canvas.finish(scene.axis_names)


class _Drawing:
    """Each method gathers one kind of thing, and rank 0, which alone has a canvas, draws it."""

    def __init__(self, ax: "Axes", scene: Scene, view: tuple[float, float]) -> None:
        self._scene, self._comm, self._cells = scene, scene.comm, scene.model.cells
        self._shift = scene.model.shift[: self._cells.dim]
        self._factor = revolution.ring_factor(scene.model)
        vertices = opened(self._comm, self._cells.vertices, self._cells.is_periodic)
        self._facets = Facets(self._comm, vertices)
        self._skin = Shapes.skin(self._cells, self._facets)
        surface = Surface.of(self._comm, self._skin, vertices, self._shift)
        self._strokes = surface.strokes
        self.canvas = Canvas(ax, surface, view) if self._comm.rank == 0 else None

    def materials(self) -> None:
        from matplotlib import cm, colors

        found, canvas = inventory.Materials.of(self._comm, self._cells, self._factor), self.canvas
        if found.names:
            index = gathered(self._comm, found.index[self._skin.rows])
            if canvas:
                canvas.paint(colors.to_rgba_array(_MATERIALS)[index, None])
                canvas.edges()
                for name, colour in zip(found.names, _MATERIALS, strict=False):
                    canvas.swatch(name, colour)
            return
        points = lattice(2, self._strokes)[0]
        values = gathered(self._comm, self._scene.stiffness(self._skin, points) / self._factor)
        if not canvas:
            return
        shades = colors.LinearSegmentedColormap.from_list("materials", ["#f6f1e4", "#8d7b55"])
        norm = colors.LogNorm if values.max() > 30 * values.min() else colors.Normalize
        scale = cm.ScalarMappable(norm(values.min(), 1.001 * values.max()), shades)
        canvas.paint(scale.to_rgba(values))
        canvas.edges()
        canvas.colour_bar(scale, "mean eigenvalue of the material")

    def bodies(self) -> None:
        """Number the bodies, if there are a few."""
        body = gathered(self._comm, self._cells.body[self._skin.rows])
        x = self._gather(self._skin, polynomials.nodes(2, 0))[:, 0]
        if self.canvas and 1 < len(numbers := np.unique(body)) <= _MOST_BODIES:
            parts = (x[body == number] for number in numbers)
            middles = [p[np.linalg.norm(p - p.mean(axis=0), axis=1).argmin()] for p in parts]
            for number, middle in enumerate(sorted(middles, key=tuple), 1):
                self.canvas.write(middle, f"body {number}")

    def supports(self) -> None:
        cells, canvas = self._cells, self.canvas
        kinds = inventory.supports(self._comm, cells)
        for (name, components, sides), colour in zip(kinds, cycle(_SUPPORTS)):
            x = self._cover(sides, name, colour).reshape(-1, cells.dim)
            if canvas and not cells.physics.is_scalar:
                x = x[canvas.spread(x, cells.dim - 1)]
                for axis in components:
                    canvas.marks(x, None, marker=canvas.wedge(axis), ms=15, color=colour, mew=0)
        for (name, sides), colour in zip(named_sides(cells), cycle(_SUPPORTS[::-1])):
            x = self._cover(sides, name, colour).reshape(-1, cells.dim)
            if canvas:
                x = x[canvas.spread(x, cells.dim - 1)]
                canvas.marks(x, None, marker="o", ms=6, color=colour, mfc="white")
        for pins in self._scene.model.pins if canvas else ():
            for x, axis in zip(pins.x + self._shift, pins.component, strict=True):
                assert canvas is not None
                canvas.marks(x[None], "pin", marker="o", ms=5, color="black")
                if not cells.physics.is_scalar:
                    canvas.marks(x[None], None, marker=canvas.wedge(axis), ms=22, color="black")

    def periods(self) -> None:
        for (step, sides), colour in zip(translations(self._comm, self._cells), cycle(_PERIODS)):
            self._cover(sides, f"periodic by {messages.vector(step)}", colour, hatch="+", width=4)

    def springs(self) -> None:
        from matplotlib.path import Path

        kinds = inventory.springs(self._comm, *self._scene.moduli, self._factor)
        for (name, chosen), colour in zip(kinds, cycle(_SPRINGS)):
            if chosen.ndim == 1:
                self._cover(chosen, name, colour, hatch="x")
                continue
            x = self._cover(chosen, name, colour, width=4).reshape(-1, self._cells.dim)
            if self.canvas and not self._cells.physics.is_scalar:
                style = {"marker": Path(_ZIGZAG), "ms": 16, "mfc": "none", "color": colour}
                self.canvas.marks(x[self.canvas.spread(x, self._cells.dim)], None, **style)

    def loads(self) -> None:
        load, is_partial = revolution.as_stated(self._scene.model, self._scene.load)
        names = inventory.load_names(self._cells.physics)
        if is_partial:
            names["prestress"] += f";\n{revolution.HIDDEN}"
        for part, chosen in inventory.acting(self._comm, load).items():
            if part == "prestress":
                self._cover(chosen, names[part], _LOADS[part], hatch="..")
                continue
            if part == "traction":
                self._cover(chosen, None, _LOADS[part], width=2)
            self._forces(
                Shapes.of(self._cells, chosen), getattr(load, part), names[part], _LOADS[part]
            )

    def goal(self, name: str, subject: Subject, colour: str, hatch: str) -> None:
        cells, own = self._cells, subject.goal.stress_map
        if subject.gauges:
            mark_gauges(self.canvas, name, subject, colour)
            return
        regions = [np.zeros(len(cells), dtype=bool), np.zeros(cells.vertices.shape, dtype=bool)]
        if own is not None:
            regions[0] = own.on(self._comm, cells).inside
        for column in subject.columns:
            for chosen in inventory.acting(self._comm, self._scene.loads[column]).values():
                regions[chosen.ndim - 1] |= chosen
        if self._comm.allreduce(int(np.sum(~regions[0]))):
            self._cover(regions[0], f"region of {name}", colour, hatch=hatch)
        elif self.canvas:
            self.canvas.note(f"region of {name}: the whole part")
        self._cover(regions[1], f"facets of {name}", colour, hatch=2 * hatch, width=6)

    def _forces(self, shapes: Shapes, values: Floats, name: str, colour: str) -> None:
        dim, canvas = self._cells.dim, self.canvas
        points = polynomials.quadrature(shapes.dim, 2)[0]
        if shapes.facet is not None and self._cells.axis is None:
            points = lattice(shapes.dim, self._strokes)[0]
        x = self._gather(shapes, points).reshape(-1, dim)
        forces = shapes.at(values, points) / shapes.weight(points)[..., None]
        forces = gathered(self._comm, forces).reshape(-1, values.shape[-1])
        normals = np.zeros_like(x)
        if shapes.facet is not None:
            normals = np.repeat(gathered(self._comm, shapes.normals), len(points), axis=0)
        if not canvas:
            return
        sizes = np.linalg.norm(forces, axis=1)
        label = f"{name}, up to {sizes.max():.3g}"
        strong = np.flatnonzero(sizes >= 0.02 * sizes.max())
        chosen = strong[canvas.spread(x[strong], shapes.dim / 1.5)]
        x, forces, normals = x[chosen], forces[chosen], normals[chosen]
        if forces.shape[1] == 1 and shapes.facet is None:
            for sign, marker, word in (1, "+", "positive"), (-1, "_", "negative"):
                if (own := sign * forces[:, 0] > 0).any():
                    canvas.marks(x[own], f"{word} {label} in size", marker=marker, color=colour)
            return
        vectors = -forces * normals if forces.shape[1] == 1 else forces
        canvas.arrows(x, vectors, np.sum(vectors * normals, axis=1) >= 0, label, colour)

    def _cover(self, chosen: Bools, label: str | None, colour: str, **style: Any) -> Floats:
        """Mark cells or sides, and give the points of their lattice."""
        cells = self._cells
        shapes = (
            Shapes.skin(cells, self._facets, chosen)
            if chosen.ndim == 1
            else Shapes.of(cells, chosen)
        )
        x = self._gather(shapes, lattice(shapes.dim, self._strokes)[0])
        if self.canvas:
            self.canvas.cover(x, label, colour, **style)
        return x

    def _gather(self, shapes: Shapes, points: Floats) -> Floats:
        return gathered(self._comm, shapes.places(points) + self._shift)


def mark_gauges(canvas: Canvas | None, name: str, subject: Subject, colour: str) -> None:
    """Circle a goal's gauges."""
    if canvas:
        for gauge in subject.gauges:
            label = f"gauge of {name}, radius {gauge.radius:.3g}"
            points = np.array(gauge.points)[:, : canvas.dim]
            for point in points:
                canvas.ball(point, gauge.radius, label, colour)
            if len(points) > 1:
                canvas.lines(points[None], color=colour, lw=1.6, zorder=4)
