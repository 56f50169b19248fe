"""A script that holds a CAD file open in Gmsh, and answers pickled requests until its input ends.

Gmsh has one session to a process, with global options, and OpenCASCADE crashes on some files. So
it gets a process of its own, which imports nothing of this package.
"""

import os
import pickle
import signal
import sys
from typing import Any

import numpy as np


def _entities(gmsh: Any, path: str) -> list[tuple[int, int, tuple[float, ...]]]:
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.importShapes(path, highestDimOnly=False)
    gmsh.model.occ.synchronize()
    # The pole of a sphere or the tip of a cone is a curve of no length.
    return [
        (dim, tag, gmsh.model.getBoundingBox(dim, tag))
        for dim, tag in gmsh.model.getEntities()
        if dim > 1 or (dim == 1 and gmsh.model.getType(dim, tag) != "Unknown")
    ]


def _nearest(gmsh: Any, dim: int, tag: int, points: np.ndarray) -> np.ndarray:
    """NaN where the projection fails."""
    try:
        return np.reshape(gmsh.model.getClosestPoint(dim, tag, points.ravel())[0], points.shape)
    except Exception:
        if len(points) == 1:
            return np.full(points.shape, np.nan)
        return np.vstack([_nearest(gmsh, dim, tag, half) for half in np.array_split(points, 2)])


def _inside(gmsh: Any, dim: int, tag: int, points: np.ndarray) -> np.ndarray:
    """Whether the projections lie within the entity as it is trimmed."""
    places = np.reshape(gmsh.model.getClosestPoint(dim, tag, points.ravel())[1], (-1, dim))
    return np.array([gmsh.model.isInside(dim, tag, own, parametric=True) > 0 for own in places])


def _serve(path: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # OpenCASCADE prints to the standard output.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def answer(failure: str | None, value: Any) -> None:
        pickle.dump((failure, value), answers)
        answers.flush()

    try:
        import gmsh
    except (ImportError, OSError) as error:
        return answer("import", str(error))
    try:
        answer(None, _entities(gmsh, path))
        requests = os.fdopen(0, "rb")
        while requests.peek(1):
            name, batches = pickle.load(requests)
            call = {"nearest": _nearest, "inside": _inside}[name]
            answer(None, [call(gmsh, *batch) for batch in batches])
    except Exception as error:
        answer("read", str(error))


if __name__ == "__main__":
    _serve(sys.argv[1])
