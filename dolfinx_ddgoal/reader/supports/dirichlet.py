"""Reads the dofs and the values that Dirichlet conditions hold."""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader.materials.hooke import OUT_OF_PLANE
from dolfinx_ddgoal.reader.mesh.ghosts import Ghosts
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.supports.conditions import Support

# The relative round-off of a prescribed value, and of the place where it was evaluated.
AGREEMENT = 4 * EPS
# However coarse the coordinates, no more of the data's change across a cell is round-off.
LARGEST_SHARE = 1e-11


def as_list(bcs: Any) -> list[Any]:
    """The user's conditions, of which there may be none or a single one."""
    return [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]


def of_dolfinx(bcs: Any) -> list[Any]:
    """The conditions that are not from `ddg.supports`."""
    return [bc for bc in as_list(bcs) if not isinstance(bc, Support)]


def constrained_dofs(
    simplices: Simplices, space: fem.FunctionSpace, bcs: Any, ghosts: Ghosts, num_components: int
) -> tuple[Bools, Bools, Floats]:
    """What each condition holds, where no later one changes its value, and the final values.

    The first two are `(dofs, conditions, components)`, and the last is `(dofs, components)`.
    Collective.
    """
    bcs = of_dolfinx(bcs)
    block = space.dofmap.index_map_bs
    constrained = np.zeros((len(bcs), ghosts.size * block), dtype=bool)
    values = np.zeros(ghosts.size * block)
    with together(space.mesh.comm):
        for marks, bc in zip(constrained, bcs, strict=True):
            if any(kind.__name__ == "MultiPointConstraint" for kind in type(bc).__mro__):
                raise UnsupportedError(
                    "`bcs` contains a MultiPointConstraint, which ties dofs of one mesh and so "
                    "states no exact problem. In its place, put "
                    "`ddg.supports.periodic(ds(LEFT), ds(RIGHT))` for each periodic direction, or "
                    "`ddg.supports.sliding(ds(FACE))` for slip."
                )
            if not isinstance(bc, fem.DirichletBC):
                raise InputError(
                    f"`bcs` contains a {type(bc).__name__}. Pass a list of dolfinx DirichletBC."
                )
            if not compat.is_condition_on(space, bc):
                raise InputError(
                    "A Dirichlet condition is not on the trial space of `a` or on a component of "
                    "it, so dolfinx would ignore it. Pass V or V.sub(i) to `fem.dirichletbc`."
                )
            if not compat.is_double(bc):
                raise UnsupportedError(
                    "A Dirichlet condition is complex or in single precision. Use np.float64."
                )
            dofs = bc.dof_indices()[0]
            if np.any((dofs < 0) | (dofs >= len(values))):
                raise InputError(
                    "A Dirichlet condition fixes dofs that its space does not have. Locate them "
                    "in the space that is passed to `fem.dirichletbc`."
                )
            marks[dofs] = True
            bc.set(values)
        if not np.isfinite(values).all():
            raise InputError("A Dirichlet value is NaN or infinite. Check the conditions' data.")
        if values.reshape(-1, block)[:, num_components:].any():
            raise UnsupportedError(OUT_OF_PLANE.format("a condition moves"))

    def by_dof(array: np.ndarray) -> np.ndarray:
        """As in dolfinx, the rank that owns a dof says what it holds."""
        array = array.reshape(len(array), ghosts.size, block).transpose(1, 0, 2)
        return ghosts.from_owners(array[:, :, :num_components])

    by_condition, final = by_dof(constrained), by_dof(values[None])[:, 0]
    slack = np.repeat(_round_off(simplices, space, ghosts, by_condition.any(axis=1), final), block)
    kept, own = constrained.copy(), np.zeros_like(values)
    for marks, bc in zip(kept, bcs, strict=True):
        bc.set(own)
        marks[marks] = np.abs(own[marks] - values[marks]) <= slack[marks]
    return by_condition, by_dof(kept), final


def _round_off(
    simplices: Simplices,
    space: fem.FunctionSpace,
    ghosts: Ghosts,
    constrained: Bools,
    values: Floats,
) -> Floats:
    """How far two evaluations of the same data may differ at each dof, `(dofs,)`.

    The value is rounded, and so is the place, which counts with the slope of the data beside the
    dof: sin(π) is not zero. Neither a large value elsewhere nor a common offset hides more.
    """
    dofmap = space.dofmap.list[: len(simplices) // simplices.per_parent]
    cells = np.flatnonzero(values.any(axis=1)[dofmap].any(axis=1))
    dofs = dofmap[cells]
    highest = np.where(constrained[dofs], values[dofs], -np.inf).max(axis=1)
    lowest = np.where(constrained[dofs], values[dofs], np.inf).min(axis=1)
    width = np.ptp(simplices.pieces.hull[cells * simplices.per_parent], axis=1).max(axis=1)
    reach = simplices.comm.allreduce(np.abs(space.mesh.geometry.x).max(initial=0.0), MPI.MAX)
    share = np.minimum(AGREEMENT * reach / width, LARGEST_SHARE)
    slack = np.zeros(ghosts.size)
    np.maximum.at(slack, dofs, (share * (highest - lowest).max(axis=1))[:, None])
    return ghosts.combined(slack, np.maximum) + AGREEMENT * np.abs(values).max(axis=1)
