"""A lifting bracket, from a STEP file that Gmsh writes and meshes."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_ddgoal.compat import optional
from dolfinx_ddgoal.gallery.case import Case, Reference
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.goals import hot_spot
from dolfinx_ddgoal.parallel.failures import together

# Each group of faces: its tag, and a box that, with its mirror in x, holds just those faces.
_FACES = {
    "bolts": (1, (29, -6, 0), (41, 6, 12)),
    "pin": (2, (-6, -10, 40), (6, 10, 60)),
    "fillets": (3, (6, -30, 12), (12, 30, 18)),
}


@dataclass(frozen=True)
class Bracket(Case):
    """A case with what further loads and goals need.

    Attributes:
        shape: the STEP file.
        sigma: the stress of a displacement.
        bolts, pin, fillets: `ds` on the two bolt holes, the pin hole, and the two fillets.
    """

    shape: Path
    sigma: Callable[[Expr], Expr]
    bolts: ufl.Measure
    pin: ufl.Measure
    fillets: ufl.Measure


def lifting_bracket(
    path: str | Path,
    h: float = 12.0,
    per_turn: int = 12,
    order: int = 2,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    degree: int = 2,
) -> Bracket:
    """A steel lug on a bolted base, in N and mm; E = 210e3, ν = 0.3. Needs Gmsh. Collective.

    The base is [−50, 50]×[−30, 30]×[0, 12], clamped in two holes of radius 6 at x = ±35. The lug is
    12 thick, with a head of radius 30 and a pin hole of radius 10 about (y, z) = (0, 50). Fillets
    of radius 6 join the two. A side load of 1,000 along x is spread evenly over the pin hole.

    The goals are the `compliance`, and the hot spot on the `fillets`, at (±6.14, 0, 16.69). The
    references are for the true shape.

    Args:
        path: where to write the STEP file.
        h, per_turn, order: Gmsh's largest cell, its cells to a full turn, and their order.

    Example:
        case = ddg.gallery.lifting_bracket("bracket.step")
        print(case.shape, list(case.goals))
    """
    gmsh, path = optional("gmsh", "gmsh"), Path(path)
    from dolfinx.io.gmsh import model_to_mesh

    is_ours = not gmsh.isInitialized()
    if is_ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    sizes = {"General.Terminal": 0, "Mesh.MeshSizeMax": h, "Mesh.MeshSizeFromCurvature": per_turn}
    before = {name: gmsh.option.getNumber(name) for name in sizes}
    gmsh.model.add("dolfinx_ddgoal.gallery.lifting_bracket")
    try:
        for name, value in sizes.items():
            gmsh.option.setNumber(name, value)
        with together(comm):
            if comm.rank == 0:
                _write(gmsh, path)
                _mesh(gmsh, path, order)
        data = model_to_mesh(gmsh.model, comm, rank=0, gdim=3)
    finally:
        gmsh.model.remove()
        for name, value in before.items():
            gmsh.option.setNumber(name, value)
        if is_ours:
            gmsh.finalize()

    msh, tags = data.mesh, data.facet_tags
    V, u, v = displacements(msh, degree)
    steel, ds = Isotropic.of(msh, 210e3), ufl.Measure("ds", msh, subdomain_data=tags)
    faces = {name: ds(tag) for name, (tag, _, _) in _FACES.items()}
    clamped = fem.locate_dofs_topological(V, 2, tags.find(_FACES["bolts"][0]))
    L = 1000 / (2 * np.pi * 10 * 12) * v[0] * faces["pin"]
    return Bracket(
        msh,
        V,
        a=steel.work(u, v) * ufl.dx,
        L=L,
        bcs=[fem.dirichletbc(np.zeros(3), clamped, V)],
        goals={"compliance": L, "fillets": hot_spot(steel.stress(v), faces["fillets"])},
        references={"compliance": Reference(14.540, 1e-3), "fillets": Reference(29.90, 0.01)},
        shape=path,
        sigma=steel.stress,
        **faces,
    )


def _write(gmsh: ModuleType, path: Path) -> None:
    """The file of the part. The model is left empty."""
    occ = gmsh.model.occ
    # A fillet is what a cylinder leaves of a square bar.
    bars = [(3, occ.addBox(-12, -30, 12, 24, 60, 6))]
    rounds = [(3, occ.addCylinder(x, -30, 18, 0, 60, 0, 6)) for x in (-12, 12)]
    lug = [occ.addBox(-6, -30, 12, 12, 60, 38), occ.addCylinder(-6, 0, 50, 12, 0, 0, 30)]
    pieces = occ.cut(bars, rounds)[0] + [(3, tag) for tag in lug]
    body = occ.fuse([(3, occ.addBox(-50, -30, 0, 100, 60, 12))], pieces)[0]
    holes = [occ.addCylinder(x, 0, 0, 0, 0, 12, 6) for x in (-35, 35)]
    holes.append(occ.addCylinder(-6, 0, 50, 12, 0, 0, 10))
    body = occ.cut(body, [(3, tag) for tag in holes])[0]
    occ.synchronize()
    path.parent.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(path))
    occ.remove(body, recursive=True)
    occ.synchronize()


def _mesh(gmsh: ModuleType, path: Path, order: int) -> None:
    model = gmsh.model
    solids = model.occ.importShapes(str(path))
    model.occ.synchronize()
    model.addPhysicalGroup(3, [tag for _, tag in solids], 1)
    for name, (tag, (x0, *low), (x1, *high)) in _FACES.items():
        boxes = np.array([[x0, *low, x1, *high], [-x1, *low, -x0, *high]]) + np.repeat([-1, 1], 3)
        found = {face for box in boxes for _, face in model.getEntitiesInBoundingBox(*box, 2)}
        model.addPhysicalGroup(2, sorted(found), tag, name)
    model.mesh.generate(3)
    model.mesh.setOrder(order)
