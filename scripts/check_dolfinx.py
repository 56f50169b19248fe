"""Fail, with the reason, unless this Python has petsc4py and a dolfinx that is recent enough."""

import re
import sys

from mpi4py import MPI  # noqa: F401

import dolfinx
import petsc4py  # noqa: F401

# As in compat.py, which cannot be imported before the package's requirements are installed.
if tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2])) < (0, 10):
    sys.exit(f"dolfinx {dolfinx.__version__} is older than 0.10.")
