"""Where compiled kernels and forms are kept, and what happens where they cannot be."""

import atexit
import hashlib
import os
import pickle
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
from numba.core import event

from dolfinx_ddgoal.errors import DDGoalError

_DEFINES_KERNEL = re.compile(rb"^\s*@(\w+\.)*(inner_)?kernel\b", re.MULTILINE)
# Ranks compile forms for their own meshes, so one may have to wait for another's compiler.
_FORM_SECONDS = 300


def cached(function: Callable, **options: Any) -> Any:
    """`numba.njit`, with its machine code kept in a folder that is named after all the kernels.

    That code contains the kernels that it calls, but numba watches only its own file.
    """
    package = sys.modules[function.__module__.partition(".")[0]]
    folder, users = _kernel_folder(Path(package.__path__[0])), numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(folder)  # numba reads it only while it decorates
        compiled = numba.njit(function, cache=folder is not None, **options)
    finally:
        numba.config.CACHE_DIR = users
    _announcer.kernels[compiled] = folder is not None
    return compiled


def jit_options() -> dict[str, Any]:
    """The options with which dolfinx compiles our forms. No communication."""
    return {"timeout": _FORM_SECONDS, "cache_dir": _writable(jit.get_options()["cache_dir"])}


@cache
def _kernel_folder(package: Path) -> Path | None:
    """The first of numba's usual places that can be written, cleared of stale and cut files."""
    # An editor's lock file may be a link to nothing.
    sources = [file.read_bytes() for file in sorted(package.rglob("*.py")) if file.is_file()]
    kernels, own = b"\0".join(filter(_DEFINES_KERNEL.search, sources)), _digest(bytes(package))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for place in (numba.config.CACHE_DIR, package / "__pycache__", Path(home, "numba")):
        folder = Path(place, f"ddgoal-{own}-{_digest(kernels)}")
        if place and _can_write(folder):
            for other in set(Path(place).glob(f"ddgoal-{own}-*")) - {folder}:
                shutil.rmtree(other, ignore_errors=True)
            for file in folder.rglob("*.nb[ci]"):
                with suppress(OSError):
                    if not file.read_bytes().endswith(pickle.STOP):
                        file.unlink()
            return folder
    return None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


class _Announcer(event.Listener):
    """Says once why a call takes long. `kernels` tells of each whether it is kept on disk."""

    def __init__(self) -> None:
        self.kernels: dict[Any, bool] = {}
        self.is_silent = MPI.COMM_WORLD.rank > 0

    def on_start(self, compilation: event.Event) -> None:
        is_kept = self.kernels.get(compilation.data["dispatcher"])
        if is_kept is not None and not self.is_silent and sys.stderr is not None:
            outlook = "later runs will find them on disk"
            if not is_kept:
                outlook = "set NUMBA_CACHE_DIR to a folder that can be written, to keep them"
            text = f"dolfinx_ddgoal is compiling its kernels, which may take a minute; {outlook}."
            print(text, file=sys.stderr, flush=True)
            self.is_silent = True

    def on_end(self, compilation: event.Event) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _writable(folder: Path) -> Path:
    """That folder if it can be written, or else one that lasts as long as this process."""
    if _can_write(folder):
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
