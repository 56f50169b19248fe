"""Splits the cells that are too curved for the bound. Their shape stays exactly as it is."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.core.arrays import Bools
from dolfinx_ddgoal.core.cells import Cells
from dolfinx_ddgoal.core.distortion import Distortion, inverted_cell, refuse_inverted
from dolfinx_ddgoal.core.maps import Maps
from dolfinx_ddgoal.core.meshing import refine
from dolfinx_ddgoal.core.parallel import together

# Each round halves the distortion, so a cell that needs more rounds is pinched.
_MOST_ROUNDS = 24


def too_curved(cells: Cells, rounds: int) -> Bools:
    """The cells to split, after that many rounds of splitting. Not collective."""
    marked, rows = np.zeros(len(cells), dtype=bool), np.flatnonzero(cells.is_curved)
    if cells.bend is not None and len(rows):
        maps, places = Maps.of(cells.x[rows], cells.bend[rows]), cells.x[rows].mean(axis=1)
        refuse_inverted(maps, places)
        marked[rows] = Distortion.of(maps, cells.physics).is_excessive
        if rounds >= _MOST_ROUNDS and marked.any():
            raise inverted_cell(places[marked[rows].argmax()])
    return marked


def tamed(comm: MPI.Comm, cells: Cells) -> Cells:
    """A conforming refinement in which no cell is too curved. Collective."""
    for rounds in range(0 if cells.bend is None else _MOST_ROUNDS + 1):
        with together(comm):
            marked = too_curved(cells, rounds)
        if not comm.allreduce(bool(marked.any()), MPI.LOR):
            break
        cells = refine(comm, cells, marked)[0]
    return cells
