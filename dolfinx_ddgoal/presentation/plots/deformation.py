"""Draws the computed solution: the deformed shape, or a scalar field."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.presentation.plots.canvas import Canvas
from dolfinx_ddgoal.presentation.plots.shapes import gathered, lattice
from dolfinx_ddgoal.presentation.scene import Scene

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The largest displacement is drawn as about this share of the part's size.
_SHARE = 0.06


def draw_deformation(ax: "Axes", scene: Scene, view: tuple[float, float]) -> None:
    """The displacement is magnified, over the edges of the part at rest. Collective."""
    from matplotlib import cm, colors

    skin, surface = scene.skin()
    degree = polynomials.degree_of(scene.cells.dim, scene.u.shape[1])
    points = lattice(2, surface.strokes)[0]
    u = np.zeros((len(skin.rows), len(points), scene.u.shape[2]))
    for corners in np.unique(skin.corners, axis=0):
        own = (skin.corners == corners).all(axis=1)
        table = polynomials.lagrange(degree, points @ np.eye(scene.cells.dim + 1)[corners])
        u[own] = table @ scene.u[skin.rows[own]]
    u, is_scalar = gathered(scene.comm, u), scene.cells.physics.is_scalar
    ax.set(title="The computed solution" if is_scalar else "The deformed shape", aspect="equal")
    if scene.comm.rank > 0:
        return

    values, label = u[..., 0], "u"
    if is_scalar:
        canvas = Canvas(ax, surface, view)
    else:
        values, label = np.linalg.norm(u, axis=2), "length of the displacement"
        size = np.linalg.norm(np.ptp(surface.x, axis=(0, 1)))
        factor = float(f"{_SHARE * size / values.max():.1g}") if values.any() else 1.0
        canvas = Canvas(ax, replace(surface, x=surface.x + factor * u), view)
        canvas.at_rest(surface, f"at rest; displacements are drawn × {factor:g}")
    low, high = float(values.min()) * is_scalar, float(values.max())
    scale = cm.ScalarMappable(colors.Normalize(low, high if high > low else low + 1), "YlGnBu")
    canvas.paint(scale.to_rgba(values))
    canvas.edges()
    canvas.colour_bar(scale, label, heading=f"FE maximum\n{high:.4g}")
    canvas.finish(scene.axis_names)
