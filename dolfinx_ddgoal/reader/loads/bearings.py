"""Finds a round hole, and the pressure in it that has a resultant. See docs/theory/loads.md."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import EPS, Floats
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.loads.resultants import Region
from dolfinx_ddgoal.reader.loads.wording import worded
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.supports import faces
from dolfinx_ddgoal.reader.ufl.derived import derived_constant

# A hole may be out of round by this share of its size, and a force lean this much along its axis.
_NEARLY = 1e-3
# The peak of the pressure may be turned this far from the force, to make up for an uneven region.
_MOST_TURN = np.radians(10)
# The turning ends when the resultant is within this angle of the force.
_ALIGNED, _MOST_STEPS = 1e-11, 6


@dataclass(frozen=True)
class Hole:
    """A circle or a cylinder.

    Attributes:
        axis: zero in 2D.
        inward: 1 for a hole and −1 for a shaft, which turns a radius into the body.
    """

    centre: Floats
    axis: Floats
    radius: float
    inward: float

    @property
    def name(self) -> str:
        """With its size and place."""
        centre = self.centre.round(6 - int(np.log10(self.radius)))
        about = f"the axis {messages.vector(self.axis)} through " if self.axis.any() else ""
        kind = "hole" if self.inward > 0 else "shaft"
        return f"the {kind} of radius {self.radius:.6g} about {about}{messages.point(centre)}"


@dataclass(frozen=True)
class Bearing:
    """The traction max(0, g·r) (r + b), with r the radius into the body and b along the axis."""

    region: Region
    hole: Hole
    force: Floats

    def form(self, simplices: Simplices) -> ufl.Form:
        """Its work. Collective."""
        hole, size = self.hole, np.linalg.norm(self.force)
        if abs(along := self.force @ hole.axis) > _NEARLY * size:
            raise InputError(
                f"The bearing load has a part {messages.vector(along * hole.axis)} along "
                f"{hole.name}, which no radial pressure carries. Leave it out, and add it with "
                "`ddg.loads.force` on the face that takes the thrust."
            )
        fitted = derived_constant(simplices, self._fitted)
        words = f"a bearing load of {messages.vector(self.force)} on {self.region.name}, "
        words += hole.name
        if size and (turn := abs(np.degrees(self._angle(fitted.value[0])))) >= 0.1:
            words += f", with its peak turned by {turn:.1f}° to give that resultant"
        return worded(self.region.work(self._traction(fitted[0, :], fitted[1, :])), fitted, words)

    def _traction(self, g: Any, b: Any) -> Any:
        region, hole = self.region, self.hole
        across = hole.inward * (np.eye(region.dim) - np.outer(hole.axis, hole.axis))
        r = ufl.dot(region.constant(across), region.arm(region.constant(hole.centre)))
        return ufl.max_value(ufl.dot(g, r), 0) * (r + b)

    @property
    def _frame(self) -> Floats:
        """The direction of the force across the axis, and one at right angles to both."""
        axis = self.hole.axis
        ahead = self.force - (self.force @ axis) * axis
        ahead /= np.linalg.norm(ahead)
        return np.array([ahead, np.cross(axis, ahead) if axis.any() else ahead[::-1] * [-1, 1]])

    def _angle(self, vector: Floats) -> float:
        """From the force, about the axis."""
        return float(np.arctan2(*(self._frame @ vector)[::-1]))

    def _fitted(self, simplices: Simplices) -> Floats:
        """g and b, by the secant method on the direction of g. Collective."""
        region, hole = self.region, self.hole
        if not self.force.any():
            return np.zeros((2, region.dim))
        along = self.force @ hole.axis
        # With b the axis, the resultant's part along it is the integral of max(0, g·r).
        b, turns, misses = hole.radius * hole.axis * (along != 0), [0.0], []
        for _ in range(_MOST_STEPS):
            g = np.array([np.cos(turns[-1]), np.sin(turns[-1])]) @ self._frame
            found = region.resultant(simplices, self._traction(*map(region.constant, (g, b))))
            misses.append(self._angle(found))
            if not found.any() or max(abs(misses[-1]), abs(turns[-1])) > _MOST_TURN:
                raise InputError(
                    f"The region of the bearing load does not cover the side of {hole.name} that "
                    f"the force {messages.vector(self.force)} presses on, so no such pressure has "
                    "that resultant. Check the force's sign, and tag the whole hole. In a model "
                    "that is cut along the force, write the pressure with `ufl.max_value`."
                )
            is_first = len(misses) == 1
            if abs(misses[-1]) <= _ALIGNED or not (is_first or abs(misses[-1]) < abs(misses[-2])):
                break
            slope = 1.0 if is_first else (misses[-1] - misses[-2]) / (turns[-1] - turns[-2])
            turns.append(turns[-1] - misses[-1] / slope)
        scale = (self.force @ self._frame[0]) / (found @ self._frame[0])
        return np.array([scale * g, b * along / (scale * found @ hole.axis) if along else b])


def hole_of(region: Region, simplices: Simplices) -> Hole:
    """The one on which a region's nodes lie. Collective."""
    if region.measure.integral_type() != "exterior_facet":
        raise InputError(
            f"A bearing load acts on the boundary, not on {region.name}. Pass ds(tag)."
        )
    comm, dim, pieces = simplices.comm, simplices.dim, simplices.pieces
    cell, facet = np.nonzero(region.weights(simplices))
    x = pieces.x[cell[:, None], polynomials.facet_vertices(dim)[facet]]
    if pieces.bend.shape[1]:
        order = polynomials.degree_of(dim, pieces.bend.shape[1])
        bend = pieces.bend[cell[:, None], polynomials.facet_nodes(dim, order)[facet]]
        x = polynomials.nodes(dim - 1, order) @ x + bend
    # One rank decides, so that all get the same bits.
    parts, hole = comm.gather((x, simplices.geometry.normals[cell, facet])), None
    with together(comm):
        if parts is not None:
            x, normals = (np.concatenate(own) for own in zip(*parts, strict=True))
            hole = _fitted_hole(x, normals, simplices.shift[:dim], region.name)
    return comm.bcast(hole)


def _fitted_hole(x: Floats, normals: Floats, shift: Floats, name: str) -> Hole:
    """From the nodes `(facets, nodes, dim)` and the outward normals."""
    vertices, loose = x[:, : len(shift)], _NEARLY * float(np.ptp(x, axis=(0, 1)).max())
    for nodes, slack in (x, 16 * EPS * np.abs(x + shift).max()), (x, loose), (vertices, loose):
        shape = faces.recognise(nodes, slack)
        if shape is not None and shape.kind in ("circle", "cylinder"):
            radii = (vertices - shape.centre) @ shape.linear
            inward = -np.sign(np.sum(radii.mean(axis=1) * normals))
            radius = np.linalg.norm(radii, axis=2).mean()
            return Hole(shape.centre + shift, shape.axis, float(radius), float(inward))
    raise InputError(
        f"The region {name} of the bearing load, near {messages.point(x[0].mean(axis=0) + shift)}, "
        f"is not round: its nodes do not lie on one {'circle' if len(shift) == 2 else 'cylinder'}, "
        "with at least ten flat facets to a turn. Give each hole a tag and a load of its own, "
        "without its chamfers. For another shape, use `ddg.loads.force`."
    )
