"""The caches of compiled code, tried on a package of two tiny kernels."""

import importlib
import sys
import tempfile

from mpi4py import MPI

import numba
import pytest
import ufl
from dolfinx import fem, jit, mesh

from dolfinx_ddgoal.errors import DDGoalError
from dolfinx_ddgoal.kernels import caches

KERNEL = "from dolfinx_ddgoal.kernels.compiled import kernel\n@kernel\ndef {}(x):\n    return {}\n"


@pytest.fixture
def package(tmp_path, monkeypatch):
    """`outer(x)` is `inner(x) + 1`, and `inner(x)`, in another folder, is `2 * x`."""
    folder = tmp_path / "tiny"
    (folder / "deep").mkdir(parents=True)
    (folder / "__init__.py").touch()
    (folder / "deep/inner.py").write_text(KERNEL.format("inner", "2 * x"))
    (folder / "outer.py").write_text(
        "from tiny.deep.inner import inner\n" + KERNEL.format("outer", "inner(x) + 1")
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(caches._announcer, "is_silent", True)
    return folder


@pytest.fixture
def unwritable(tmp_path):
    """A folder that not even root can make."""
    (tmp_path / "file").touch()
    return tmp_path / "file/cache"


def run(x=10):
    """`outer(x)` as a new process would find it, and whether it was compiled."""
    for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
        del sys.modules[name]
    caches._kernel_folder.cache_clear()
    caches._announcer.is_silent = MPI.COMM_WORLD.rank > 0
    outer = importlib.import_module("tiny.outer").outer
    return outer(x), bool(outer.stats.cache_misses)


def test_a_change_in_a_called_kernel_is_noticed(package):
    assert run() == (21, True)
    files = len(list(package.rglob("*.nb?")))
    (package / "deep/inner.py").write_text(KERNEL.format("inner", "3 * x"))
    assert run() == (31, True)
    assert run() == (31, False)
    assert len(list(package.rglob("*.nb?"))) == files


def test_other_changes_and_other_types_keep_the_cache(package):
    assert [run(10), run(0.25)] == [(21, True), (1.5, True)]
    (package / "plain.py").write_text("kernel = 'of a matrix'\n")
    assert [run(10), run(0.25)] == [(21, False), (1.5, False)]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_replaced(package, pattern):
    run()
    for file in package.rglob(pattern):
        file.write_bytes(file.read_bytes()[:40])
    assert [run(), run()] == [(21, True), (21, False)]


@pytest.mark.mpi
def test_compiling_is_announced_once_on_one_rank(package, capsys):
    run()
    said = capsys.readouterr()
    assert said.out == ""
    assert MPI.COMM_WORLD.allreduce(said.err.count("is compiling")) == 1
    run()
    assert capsys.readouterr().err == ""


def test_kernels_run_without_a_cache_folder(package, unwritable, monkeypatch, capsys):
    for folder in (package, package / "deep"):
        (folder / "__pycache__").touch()
    monkeypatch.setenv("HOME", str(unwritable))
    monkeypatch.setenv("XDG_CACHE_HOME", str(unwritable))
    assert [run(), run()] == [(21, True), (21, True)]
    assert capsys.readouterr().err.count("NUMBA_CACHE_DIR") == 2


def test_forms_compile_without_a_cache_folder(unwritable, monkeypatch):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (unwritable, ""))
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 2)
    form = fem.form(3 * ufl.dx(msh), jit_options=caches.jit_options())
    assert fem.assemble_scalar(form) == pytest.approx(3)


def test_no_folder_at_all_is_refused_with_the_way_out(unwritable, monkeypatch):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (unwritable, ""))
    monkeypatch.setattr(tempfile, "tempdir", str(unwritable))
    with pytest.raises(DDGoalError, match="XDG_CACHE_HOME or TMPDIR"):
        caches.jit_options()
