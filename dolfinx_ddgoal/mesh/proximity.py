"""How near straight or curved cells come to a point."""

from dataclasses import dataclass, fields
from itertools import combinations

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein_basis
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints


def distance_to_origin(x: Floats) -> Floats:
    """That of each straight simplex `(rows, vertices, dim)`, of any dimension."""
    distance = np.linalg.norm(x, axis=2).min(axis=1)
    for size in range(2, x.shape[1] + 1):
        for face in combinations(range(x.shape[1]), size):
            start, edges = x[:, face[0]], x[:, face[1:]] - x[:, face[:1]]
            along = -np.einsum("ri,rie->re", start, np.linalg.pinv(edges))
            foot = np.linalg.norm(start + np.einsum("re,rei->ri", along, edges), axis=1)
            is_within = (along.min(axis=1) >= 0) & (along.sum(axis=1) <= 1)
            distance = np.where(is_within, np.minimum(distance, foot), distance)
    return distance


@dataclass(frozen=True)
class Nearby:
    """The cells that may meet a ball. Places are seen from its centre.

    A cell lies in the convex hull of the Bernstein coefficients of its map, its control points.

    Attributes:
        rows: the cells, ascending.
        corners: `(rows, dim + 1, dim)` their true vertices.
        chord_distance: of the straight simplex between those.
        bulge: how far a cell may be from that simplex.
        diameter, reach: upper bounds on its width, and on its farthest point's distance.
    """

    rows: Ints
    corners: Floats
    chord_distance: Floats
    bulge: Floats
    diameter: Floats
    reach: Floats

    @classmethod
    def of(cls, cells: Cells, centre: Floats, radius: float) -> "Nearby":
        """For the ball of that centre and radius."""
        places = cells.places(slice(None), polynomials.nodes(cells.dim, cells.order), centre)
        return cls.of_places(places, cells.dim, radius)

    @classmethod
    def of_places(cls, places: Floats, dim: int, radius: float) -> "Nearby":
        """The same for simplices of any dimension, from their nodes `(rows, nodes, gdim)`."""
        order = polynomials.degree_of(dim, places.shape[1])
        nodes, bernstein = polynomials.nodes(dim, order), bernstein_basis(dim, order)[1]
        control = places[:, :1] + bernstein @ (places - places[:, :1])
        outside_box = np.maximum(0, np.maximum(control.min(axis=1), -control.max(axis=1)))
        rows = np.flatnonzero(np.linalg.norm(outside_box, axis=1) <= radius)
        control, corners = control[rows], places[rows, : dim + 1]
        bulge = np.linalg.norm(control - bernstein @ nodes @ corners, axis=2).max(axis=1)
        diameter = np.zeros(len(rows))
        for k in range(len(nodes)):
            own = np.linalg.norm(control - control[:, k, None], axis=2).max(axis=1)
            diameter = np.maximum(diameter, own)
        distance = distance_to_origin(corners)
        kept = distance - bulge <= radius
        reach = np.linalg.norm(control, axis=2).max(axis=1)
        return cls(rows[kept], *(own[kept] for own in (corners, distance, bulge, diameter, reach)))

    def __getitem__(self, chosen: Bools) -> "Nearby":
        return Nearby(*(getattr(self, own.name)[chosen] for own in fields(self)))

    @property
    def distance(self) -> Floats:
        """A lower bound on each cell's distance from the centre."""
        return np.maximum(self.chord_distance - self.bulge, 0.0)
