"""The version check, the optional imports, and meshes that stay where they are built."""

import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx import mesh

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.errors import DDGoalError, UnsupportedError


@pytest.mark.parametrize("version", ["0.9.0", "0.8.0.post1", "0.1.10"])
def test_older_versions_are_refused_by_name(monkeypatch, version):
    monkeypatch.setattr(dolfinx, "__version__", version)
    with pytest.raises(UnsupportedError, match=f"dolfinx {version} is installed.*0.10 to 0.11"):
        compat.require_supported_dolfinx()


@pytest.mark.parametrize(
    ("version", "count"),
    [("0.10.0.post2", 0), ("0.11.3", 0), ("0.12.0.dev0", 1), ("0.110.0", 1), ("1.0rc1", 1)],
)
def test_only_newer_versions_give_a_warning(monkeypatch, recwarn, version, count):
    monkeypatch.setattr(dolfinx, "__version__", version)
    compat.require_supported_dolfinx()
    assert [f"dolfinx {version} is newer" in str(w.message) for w in recwarn] == [True] * count


def test_missing_dolfinx_is_refused_with_the_way_out(monkeypatch):
    monkeypatch.setitem(sys.modules, "dolfinx", None)
    with pytest.raises(UnsupportedError, match=r"dolfinx cannot be imported.*\[binary\]"):
        compat.require_supported_dolfinx()


def test_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(DDGoalError, match=r"needs matplotlib.*\[plot\]"):
        compat.optional("matplotlib.figure", "plot")


def test_missing_system_library_is_named(monkeypatch, tmp_path):
    (tmp_path / "mesher.py").write_text("raise OSError('libGLU.so.1: cannot open')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(DDGoalError, match="mesher is installed.*libGLU"):
        compat.optional("mesher", "gmsh")


def corners(msh):
    return msh.geometry.x[compat.geometry_nodes(msh)][:, :, : msh.geometry.dim]


def scattered_cube(dim, holders):
    """A cube whose cells are dealt at random to the first ranks, and its points to the last."""
    comm = MPI.COMM_WORLD
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    whole = create(MPI.COMM_SELF, *[3] * dim)
    cells, x = compat.geometry_nodes(whole).astype(np.int64), whole.geometry.x[:, :dim]
    mine = cells[np.random.default_rng(0).integers(holders, size=len(cells)) == comm.rank]
    return compat.mesh_in_place(comm, mine, x if comm.rank == comm.size - 1 else x[:0]), x[mine]


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("empty_ranks", [0, 1])
def test_cells_stay_on_their_rank(dim, empty_ranks):
    comm = MPI.COMM_WORLD
    msh, given = scattered_cube(dim, max(1, comm.size - empty_ranks))
    assert msh.topology.index_map(dim).num_ghosts == 0
    rows = msh.topology.original_cell_index - (comm.scan(len(given)) - len(given))
    assert sorted(rows) == list(range(len(given)))
    np.testing.assert_array_equal(corners(msh), given[rows])


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("empty_ranks", [0, 1])
@pytest.mark.parametrize("uniform", [False, True])
def test_refined_cells_fill_their_parents(dim, empty_ranks, uniform):
    msh, _ = scattered_cube(dim, max(1, MPI.COMM_WORLD.size - empty_ranks))
    msh.topology.create_entities(1)
    edges = None if uniform else np.arange(0, msh.topology.index_map(1).size_local, 7)
    fine, parent = compat.refine_in_place(msh, edges)
    assert fine.topology.index_map(dim).size_global > msh.topology.index_map(dim).size_global

    small, large = corners(fine), corners(msh)
    spans = large[:, 1:] - large[:, :1]
    offsets = small.mean(axis=1) - large[parent, 0]
    local = np.einsum("ci,cij->cj", offsets, np.linalg.inv(spans)[parent])
    assert np.all(local > 0)
    assert np.all(local.sum(axis=1) < 1)
    volumes = np.abs(np.linalg.det(small[:, 1:] - small[:, :1]))
    np.testing.assert_allclose(np.bincount(parent, volumes), np.abs(np.linalg.det(spans)))
