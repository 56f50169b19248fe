"""The mesh of the cracked plate, by Gmsh."""

from types import ModuleType

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from dolfinx_ddgoal.compat import optional
from dolfinx_ddgoal.gallery.spreading import partitioned_mesh

CLAMPED_HOLE = (5.5, 2.5, 1.0)  # centre and circumradius
PRESSED_HOLE = (3.0, 5.0, 0.5)
TIP = (5.0, 5.0)
GAUGE = ((5.25, 5.5), (4.875, 5.125))


def cracked_mesh(comm: MPI.Comm, h: float) -> mesh.Mesh:
    """Triangles of size `h`, with distinct vertices on the two faces of the slit. Collective."""
    gmsh = optional("gmsh", "gmsh")
    cells, x = np.zeros((0, 3), dtype=np.int64), np.zeros((0, 2))
    if comm.rank == 0:
        ours = not gmsh.isInitialized()
        if ours:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.add("dolfinx_ddgoal.gallery.crack")
        try:
            cells, x = _open_slit(*_triangulate(gmsh, h))
        finally:
            gmsh.model.remove()
            if ours:
                gmsh.finalize()
    return partitioned_mesh(comm, cells, x)


def _triangulate(gmsh: ModuleType, h: float) -> tuple[np.ndarray, np.ndarray]:
    """The plate with the slit still closed, but along edges."""
    geo = gmsh.model.geo

    def polygon(corners: list[tuple[float, float]]) -> tuple[int, int]:
        points = [geo.addPoint(x, y, 0, h) for x, y in corners]
        sides = [geo.addLine(p, q) for p, q in zip(points, points[1:] + points[:1], strict=True)]
        return geo.addCurveLoop(sides), points[0]

    def hole(x: float, y: float, radius: float) -> tuple[int, int]:
        angles = np.arange(16) * np.pi / 8
        return polygon([(x + radius * np.cos(t), y + radius * np.sin(t)) for t in angles])

    outline, _ = polygon([(0, 0), (8, 0), (8, 8), (2, 8), (0, 8)])
    clamped, _ = hole(*CLAMPED_HOLE)
    pressed, mouth = hole(*PRESSED_HOLE)
    (left, right), (bottom, top) = GAUGE
    gauge, _ = polygon([(left, bottom), (right, bottom), (right, top), (left, top)])
    slit = geo.addLine(mouth, geo.addPoint(*TIP, 0, h))
    plate = geo.addPlaneSurface([outline, clamped, pressed, gauge])
    geo.addPlaneSurface([gauge])
    geo.synchronize()
    gmsh.model.mesh.embed(1, [slit], 2, plate)
    gmsh.model.mesh.generate(2)

    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    x = np.zeros((int(tags.max()) + 1, 2))
    x[tags] = coordinates.reshape(-1, 3)[:, :2]
    triangles = gmsh.model.mesh.getElementsByType(gmsh.model.mesh.getElementType("triangle", 1))[1]
    return triangles.reshape(-1, 3).astype(np.int64), x


def _open_slit(cells: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the cells below the slit their own copy of its vertices, the tip excepted."""
    mouth = PRESSED_HOLE[0] + PRESSED_HOLE[2]
    level = np.abs(x[:, 1] - TIP[1]) < 1e-9
    doubled = np.flatnonzero(level & (x[:, 0] > mouth - 1e-9) & (x[:, 0] < TIP[0] - 1e-9))
    lower_copy = np.arange(len(x))
    lower_copy[doubled] = len(x) + np.arange(len(doubled))
    below = x[cells, 1].mean(axis=1) < TIP[1]
    return np.where(below[:, None], lower_copy[cells], cells), np.concatenate([x, x[doubled]])
