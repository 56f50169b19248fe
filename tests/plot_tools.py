"""Reads a picture back from its axes."""

import numpy as np
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.colors import same_color


def painted(ax):
    """The corners of the drawn triangles, and their colours."""
    (skin,) = (own for own in ax.collections if isinstance(own, TriMesh))
    grid = skin._triangulation
    return np.column_stack([grid.x, grid.y])[grid.triangles], skin.get_facecolor()[grid.triangles]


def area(corners):
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2


def length(ax, colour):
    """That of all the opaque lines of one colour."""
    lines = [own for own in ax.collections if isinstance(own, LineCollection)]
    ends = [x for own in lines if same_color(own.get_color(), colour) for x in own.get_segments()]
    return sum(np.linalg.norm(end - start) for start, end in ends)


def eye(view):
    """The unit vector towards the eye, given its elevation and azimuth in degrees."""
    elevation, azimuth = np.radians(view)
    return np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
