"""Gmsh's default meshes of seeded CAD parts get useful intervals. `make search` runs this."""

import math
import time
from collections import Counter, defaultdict

from mpi4py import MPI

import pytest
import ufl

import dolfinx_ddgoal as ddg

from curved_tools import LONG, Body

# An interval is useful if one solve guarantees it to this share, with at most this many times the
# unknowns of the user's own solve, and if mending changed the volume by less than this share.
WIDEST, MOST_GROWTH, MOST_VOLUME_CHANGE = 0.15, 2, 0.01
MOST_FAILURES = 5


def verdict(stem, cure):
    """On the compliance of a part that is clamped on x = 0, under its own weight."""
    from dolfinx.io.gmsh import read_from_msh

    msh = read_from_msh(f"{stem}.msh", MPI.COMM_WORLD)[0]
    change = ddg.mend(msh).volume_change if cure == "mend" else 0.0
    b = Body(msh)
    L, options = -b.v[2] * ufl.dx, {"shape": f"{stem}.brep"} if cure == "shape" else {}
    try:
        result = ddg.solve(b.a, L, L, bcs=b.clamp(), **options)
    except ddg.DDGoalError as error:
        return "refused", str(error)
    width = result.half_width / abs(result.value)
    growth = result.num_dofs / (3 * b.V.dofmap.index_map.size_global)
    faults = {
        "not guaranteed": not result.guaranteed,
        "wide": width > WIDEST,
        "large": growth > MOST_GROWTH,
        "changed": abs(change) > MOST_VOLUME_CHANGE,
    }
    remainder = result.forward_error.remainder / result.forward_error.total
    figures = f"{width=:.3g} {growth=:.3g} {change=:.2g} {remainder=:.2f} dofs={result.num_dofs}"
    if cure == "shape":
        figures += f" shape={result.shape_error / abs(result.value):.3g}"
    return next((name for name, found in faults.items() if found), "useful"), figures


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("parts")


@pytest.fixture(scope="module")
def totals():
    return defaultdict(Counter)


@pytest.mark.skipif(not LONG, reason="run `make search`")
@pytest.mark.parametrize("first", range(0, 100, 10))
@pytest.mark.parametrize("cure", ["mend", "shape"])
def test_the_long_search_of_parts(cure, first, folder, totals):
    """In batches, since one test may take only so long."""
    pytest.importorskip("gmsh")
    from cad_tools import write_part

    counts = totals[cure]
    for seed in range(first, first + 10):
        stem = folder / str(seed)
        if not stem.with_suffix(".msh").exists():
            write_part(seed, stem)
        started = time.process_time()
        name, figures = verdict(stem, cure)
        counts[name] += 1
        print(f"Part {seed}: {name}, {figures}, {time.process_time() - started:.1f} s")
    print(f"With {cure}, up to seed {first + 9}: {dict(counts)}")
    assert counts.total() - counts["useful"] <= MOST_FAILURES


@pytest.mark.skipif(not LONG, reason="run `make search`")
def test_a_long_refinement_of_a_mended_elbow():
    """Children of mended cells may be too curved again, and must split within the budget."""
    gmsh = pytest.importorskip("gmsh")
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    outer, bore = ([(3, occ.addTorus(0, 0, 0, 30, r, angle=math.pi / 2))] for r in (10, 8))
    pipe = occ.cut(outer, bore)[0]
    occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [pipe[0][1]], 1)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(2)
    msh = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0)[0]
    gmsh.finalize()
    assert ddg.mend(msh)
    b = Body(msh)
    L = -b.v[2] * ufl.dx
    result = ddg.solve(b.a, L, L, bcs=b.clamp(), rtol=1e-2)
    assert result.guaranteed and result.converged, result.notes
    assert result.steps[-1].num_dofs > 4 * result.steps[0].num_dofs
