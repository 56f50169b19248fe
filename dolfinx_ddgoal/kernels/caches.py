"""Where compiled kernels and forms are kept, and what happens where they cannot be."""

import atexit
import hashlib
import inspect
import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numba
from dolfinx import jit
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

from dolfinx_ddgoal.errors import DDGoalError

_DEFINES_KERNEL = re.compile(rb"^\s*@(\w+\.)*(inner_)?kernel\b|^from llvmlite", re.MULTILINE)
# Ranks compile forms for their own meshes, so one may have to wait for another's compiler.
_FORM_SECONDS = 300


def kernel_cache(function: Callable) -> Any:
    """What numba asks for a kernel's machine code before it compiles."""
    try:
        return _OnDisk(function)
    except (RuntimeError, OSError):  # numba found no folder that it can write to
        return _Nowhere()


def jit_options() -> dict[str, Any]:
    """The options with which dolfinx compiles our forms. No communication."""
    return {"timeout": _FORM_SECONDS, "cache_dir": _writable(jit.get_options()["cache_dir"])}


class _OnDisk(FunctionCache):
    """numba's cache, valid only while no file with kernels has changed.

    A kernel's machine code contains that of the kernels it calls, but numba watches only its own
    file.
    """

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        package = sys.modules[function.__module__.partition(".")[0]]
        folder = getattr(package, "__path__", [Path(inspect.getfile(function)).parent])[0]
        self._sources = _kernel_sources(Path(folder))

    def load_overload(self, signature: Any, context: Any) -> Any:
        self._choose_file(signature, context.codegen())
        code = None
        with suppress(Exception):  # a damaged file is as good as none
            code = super().load_overload(signature, context)
        if code is None:
            _announce("later runs will find them on disk")
        return code

    def save_overload(self, signature: Any, code: Any) -> None:
        self._choose_file(signature, code.codegen)
        name = self._impl.filename_base.rpartition("-")[0]
        with suppress(OSError):  # a full disk costs only the next run's time
            for file in Path(self.cache_path).glob(f"{name}-*.nb[ci]"):
                if self._sources not in file.name:
                    file.unlink(missing_ok=True)
            self.flush()  # numba would read the index first, and it may be damaged
            super().save_overload(signature, code)

    def _choose_file(self, signature: Any, codegen: Any) -> None:
        # numba numbers its files, so ranks that compile at once may load one another's, or an old
        # one. A name that says what the file holds cannot be mistaken.
        variant = _digest(repr((signature, codegen.magic_tuple(), numba.__version__)).encode())
        name = f"{self._impl.filename_base}.{self._sources}.{variant}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, self._sources)


class _Nowhere(NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _announce("set NUMBA_CACHE_DIR to a folder that can be written, to keep them")


@cache
def _kernel_sources(package: Path) -> str:
    """A digest of the package's files that define kernels, as they were when it was imported."""
    # An editor's lock file may be a link to nothing.
    sources = [file.read_bytes() for file in sorted(package.rglob("*.py")) if file.is_file()]
    return _digest(b"\0".join(filter(_DEFINES_KERNEL.search, sources)))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


_announced = False


def _announce(outlook: str) -> None:
    global _announced
    if not _announced and MPI.COMM_WORLD.rank == 0 and sys.stderr is not None:
        text = f"dolfinx_ddgoal is compiling its kernels, which may take a minute; {outlook}."
        print(text, file=sys.stderr, flush=True)
    _announced = True


@cache
def _writable(folder: Path) -> Path:
    """That folder if it can be written, or else one that lasts as long as this process."""
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder
    try:
        temporary = tempfile.mkdtemp(prefix="ddgoal-forms-")
    except OSError as error:
        raise DDGoalError(
            f"dolfinx needs a folder to compile forms in, but neither {folder} nor a temporary "
            f"folder can be written ({error}). Set XDG_CACHE_HOME or TMPDIR to one that can."
        ) from error
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    return Path(temporary)
