"""Parts that Gmsh meshes coarsely, with their CAD files, and the true values of some goals."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_ddgoal.gallery.regions import boundary_measure, plane

from curved_tools import Body
from solver_tools import comm

# By NGSolve, with cells of order 5 or more.
HOLED, HOLED_3D, LE1_STRESS = 11.253043723, 11.214155, 92.65818


def holed(occ, thickness=0.0):
    plate = occ.cut([(2, occ.addRectangle(0, 0, 0, 4, 2))], [(2, occ.addDisk(0, 0, 0, 1, 1))])[0]
    if thickness:
        occ.extrude(plate, 0, 0, thickness)


def le1(occ):
    outer, inner = occ.addDisk(0, 0, 0, 3.25, 2.75), occ.addDisk(0, 0, 0, 2, 1)
    ring = occ.cut([(2, outer)], [(2, inner)])[0]
    occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 4, 4))])


def quarter(occ, *radii):
    """A quarter of the disc with the last radius, cut into regions at the others."""
    square = [(2, occ.addRectangle(0, 0, 0, 9, 9))]
    discs = [(2, occ.addDisk(0, 0, 0, r, r)) for r in radii]
    occ.intersect(occ.fragment(discs, [])[0] if len(discs) > 1 else discs, square)
    occ.removeAllDuplicates()


def meshed(build, folder, order=1, size=1.0, suffix="brep", per_arc=2):
    """A mesh with so many cells on each arc, the path of its shape, and a tag for each region."""
    gmsh = pytest.importorskip("gmsh")
    from dolfinx.io.gmsh import model_to_mesh

    path, dim = Path(comm.bcast(folder)) / f"part.{suffix}", None
    gmsh.initialize()
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        if comm.rank == 0:
            build(gmsh.model.occ)
            gmsh.model.occ.synchronize()
            gmsh.write(str(path))
            dim = gmsh.model.getDimension()
            for number, (_, tag) in enumerate(gmsh.model.getEntities(dim), 1):
                gmsh.model.addPhysicalGroup(dim, [tag], number)
            for _, tag in gmsh.model.getEntities(1):
                if gmsh.model.getType(1, tag) != "Line":
                    gmsh.model.mesh.setTransfiniteCurve(tag, per_arc + 1)
            gmsh.model.mesh.generate(dim)
            gmsh.model.mesh.setOrder(order)
        data = model_to_mesh(gmsh.model, comm, 0, gdim=comm.bcast(dim))
    finally:
        gmsh.finalize()
    return data.mesh, path, data.cell_tags


def on_rollers(msh):
    """A body with rollers on the coordinate planes."""
    b = Body(msh)
    return b, b.rollers()


def pulled(msh):
    """The holed plate, its load and its supports."""
    b, bcs = on_rollers(msh)
    return b, b.v[0] * boundary_measure(msh, plane(0, 4)), bcs


def membrane(msh):
    """Likewise for LE1, whose stress does not depend on the modulus."""
    b, bcs = on_rollers(msh)
    outer = boundary_measure(msh, lambda x: np.hypot(x[0] / 3.25, x[1] / 2.75) > 1 - 1e-6)
    return b, 10 * ufl.dot(b.n, b.v) * outer, bcs


def to_cylinders(*radii):
    """The projection on the nearest of some cylinders around the z axis."""

    def project(x):
        r = np.hypot(x[0], x[1])
        nearest = np.array(radii)[np.abs(r[:, None] - radii).argmin(axis=1)]
        return np.array([x[0] * nearest / r, x[1] * nearest / r, x[2]])

    return project


def by_tag(msh, tags, values):
    """A DG0 Function with one value for each tag."""
    function = fem.Function(fem.functionspace(msh, ("DG", 0)))
    function.x.array[tags.indices] = np.array(values)[tags.values - 1]
    return function


def assert_near(result, true, uncertainty=0.0):
    """The true shape's value is within `shape_error` of the interval."""
    assert result.guaranteed, result.caveats
    slack = result.shape_error + uncertainty
    assert result.lower - slack <= true <= result.upper + slack, (true, result)
