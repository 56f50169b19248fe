"""Seeded CAD parts, and the order-2 meshes that Gmsh makes of them by default.

A part is a block or a shaft that stands on the plane x = 0. Boxes, cylinders, cones and spheres are
fused to it or cut from it, and some edges are filleted.
"""

import resource
import subprocess
import sys

import gmsh
import numpy as np


def _feature(occ, rng, size):
    """A solid that crosses one of the faces of the box of that size, away from x = 0."""
    centre = size * rng.uniform([0.4, 0.25, 0.25], [0.85, 0.75, 0.75])
    axis = rng.integers(3)
    centre[axis] = size[axis]
    radius = rng.uniform(0.15, 0.4) * np.delete(size, axis).min()
    along = np.eye(3)[axis] + (rng.random() < 0.3) * rng.uniform(-0.3, 0.3, 3)
    depth, height = rng.uniform(0.3, 1.3) * min(size[axis], 25), rng.uniform(1, 3) * radius
    foot, reach = centre - depth * along, (depth + height) * along
    kind = rng.choice(["box", "cylinder", "cone", "sphere"], p=[0.15, 0.4, 0.25, 0.2])
    if kind == "box":
        return occ.addBox(*(centre - radius), *(radius * rng.uniform(1.5, 2.5, 3)))
    if kind == "cylinder":
        return occ.addCylinder(*foot, *reach, radius)
    if kind == "cone":
        return occ.addCone(
            *foot, *reach, *rng.permutation([radius, rng.uniform(0.3, 0.8) * radius])
        )
    return occ.addSphere(*(centre - rng.uniform(0, 0.6) * radius * along), radius)


def _build(occ, rng):
    """Whether the draw gave one solid."""
    size = rng.uniform([40, 20, 10], [70, 40, 30])
    if rng.random() < 0.65:
        body = [(3, occ.addBox(0, 0, 0, *size))]
    else:
        size[2], radius = size[1], size[1] / 2
        axis = (0, radius, radius, size[0], 0, 0)
        is_cone = rng.random() < 0.4
        body = [
            (
                3,
                occ.addCone(*axis, radius, 0.7 * radius)
                if is_cone
                else occ.addCylinder(*axis, radius),
            )
        ]
    for _ in range(rng.integers(1, 4)):
        combine = occ.fuse if rng.random() < 0.45 else occ.cut
        body = combine(body, [(3, _feature(occ, rng, size))])[0]
    if len(body) == 1 and rng.random() < 0.6:
        edges = [tag for _, tag in occ.getEntities(1) if occ.getBoundingBox(1, tag)[3] > 1]
        chosen = rng.choice(edges, min(len(edges), rng.integers(1, 4)), replace=False)
        body = occ.fillet([body[0][1]], chosen.tolist(), [rng.uniform(0.8, 3)])
    occ.synchronize()
    return len(body) == 1


def _write(seed, draw, stem):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if not _build(gmsh.model.occ, np.random.default_rng([seed, draw])):
        return False
    gmsh.write(f"{stem}.brep")
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)], 1)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(f"{stem}.msh")
    return len(gmsh.model.mesh.getElementsByType(11)[0]) > 0


def write_part(seed, stem):
    """Save `stem`.brep and `stem`.msh.

    OpenCASCADE and Gmsh fail, crash or hang on some draws. So each has a process of its own, with a
    limit on its CPU time, and the first that ends well is the part.
    """
    for draw in range(50):
        command = [sys.executable, __file__, str(seed), str(draw), str(stem)]
        if subprocess.run(command, capture_output=True).returncode == 0:
            return
    raise RuntimeError(f"Seed {seed} gives no part.")


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (5, 5))
    sys.exit(not _write(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]))
