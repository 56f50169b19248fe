"""Guaranteed intervals for quantities of interest computed with dolfinx."""

from mpi4py import MPI  # noqa: F401  (must load before dolfinx and PETSc)
