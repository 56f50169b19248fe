"""What `shape=` may be: a CAD file, or a function. Nothing here communicates.

Points are `(points, 3)`, in the user's coordinates. A *label* numbers a face or a curve.
"""

import os
import pickle
import subprocess
import sys
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_ddgoal.errors import DDGoalError, InputError
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints

_SUFFIXES = (".step", ".stp", ".brep")
# A Gmsh that was built with MPI must not take itself for a rank of this job.
_OF_THE_LAUNCHER = ("PMI_", "PMIX_", "OMPI_", "HYDRA_")


class Projection:
    """The user's function. It is one face, without bounds."""

    name = "the function given as shape"

    def __init__(self, function: Callable[[Floats], Any], dim: int) -> None:
        self._function, self.dims = function, np.array([dim - 1])
        self.boxes = np.array([[[-np.inf] * 3, [np.inf] * 3]])

    def nearest(self, labels: Ints, points: Floats) -> Floats:
        """The projections. A plane's function need not return z."""
        found = points.copy()
        if len(points):
            with np.errstate(all="ignore"):
                given = self._function(np.array(points.T, order="C"))
            rows = len(given) if isinstance(given, np.ndarray | list | tuple) else 0
            if rows not in (3, self.dims[0] + 1) or np.shape(given) != (rows, len(points)):
                raise InputError(
                    f"The function given as shape must return the projected points, as an array "
                    f"(3, n). For n = {len(points)} it returned one of shape {np.shape(given)}."
                )
            found[:, :rows] = np.transpose(given)
        return found

    def inside(self, labels: Ints, points: Floats) -> Bools:
        """Nothing is trimmed."""
        return np.ones(len(points), dtype=bool)

    def close(self) -> None:
        """Nothing is open."""


class CadFile:
    """A STEP or BREP file, which `cad_worker.py` holds open.

    Attributes:
        dims, boxes: `(labels,)` and `(labels, 2, 3)`, of the curves, faces and solids.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        path = Path(path)
        self.name = f"the shape in {path}"
        if path.suffix.lower() not in _SUFFIXES:
            raise InputError(
                f"shape={str(path)!r} is not a STEP or BREP file: its name must end in .step, .stp "
                'or .brep. From Gmsh, save one with `gmsh.write("part.brep")`.'
            )
        if not path.is_file():
            raise InputError(f"There is no file {path.absolute()}. Check the path given as shape.")
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_OF_THE_LAUNCHER)}
        self._worker = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("cad_worker.py"), path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        self.close = weakref.finalize(self, _end, self._worker)
        if not (entities := self._answer()):
            raise self._unreadable("it has no curve and no face")
        dims, self._tags, boxes = zip(*entities, strict=True)
        self.dims, self.boxes = np.array(dims), np.reshape(boxes, (-1, 2, 3))

    def nearest(self, labels: Ints, points: Floats) -> Floats:
        """The projections, which may lie beyond a face's trimmed edge. NaN where there is none."""
        return self._ask("nearest", labels, points, np.empty(points.shape))

    def inside(self, labels: Ints, points: Floats) -> Bools:
        """Whether the projections lie within those edges."""
        return self._ask("inside", labels, points, np.empty(len(points), dtype=bool))

    def _ask(self, name: str, labels: Ints, points: Floats, found: np.ndarray) -> np.ndarray:
        groups = {label: np.flatnonzero(labels == label) for label in np.unique(labels).tolist()}
        batches = [(int(self.dims[k]), self._tags[k], points[own]) for k, own in groups.items()]
        assert self._worker.stdin is not None
        with suppress(BrokenPipeError):
            pickle.dump((name, batches), self._worker.stdin)
            self._worker.stdin.flush()
        for rows, values in zip(groups.values(), self._answer(), strict=True):
            found[rows] = values
        return found

    def _answer(self) -> Any:
        assert self._worker.stdout is not None
        try:
            failure, value = pickle.load(self._worker.stdout)
        except (EOFError, pickle.UnpicklingError):
            failure, value = "read", "it crashed"
        if failure == "import":
            self.close()
            raise DDGoalError(
                f"A CAD file as shape needs Gmsh, which cannot be imported: {value}. Install it, "
                "with `pip install gmsh` or as conda-forge's python-gmsh, or pass a function."
            )
        if failure:
            raise self._unreadable(value)
        return value

    def _unreadable(self, cause: str) -> InputError:
        self.close()
        return InputError(
            f"Gmsh cannot read {self.name}: {cause}. Export the part again, as STEP or BREP."
        )


def _end(worker: subprocess.Popen[bytes]) -> None:
    with suppress(BrokenPipeError), worker:
        worker.kill()


type Surface = Projection | CadFile


def surface_of(shape: Any, dim: int) -> Surface:
    """The surface that the user's argument stands for, around a mesh of that dimension."""
    return Projection(shape, dim) if callable(shape) else CadFile(shape)
