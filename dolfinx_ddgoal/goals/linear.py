"""The goals that are virtual works: reactions and their moments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.goals import wording
from dolfinx_ddgoal.goals.arguments import as_point, unit_vector
from dolfinx_ddgoal.goals.protocol import Goal
from dolfinx_ddgoal.goals.virtual_work import Motion, virtual_work
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.supports.conditions import Condition


def reaction(
    a: ufl.Form,
    L: ufl.Form | Mapping[str, ufl.Form],
    u: fem.Function,
    support: ufl.Measure,
    direction: int | Sequence[float] | None = None,
    *,
    bcs: Sequence[Condition],
) -> ufl.Form | Goal:
    """The total force that a support exerts on the body, by virtual work.

    It is a(u, w) − L(w), where w is the unit direction on this support and zero on the others. For
    diffusion it is the flux that enters through the support. Sliding supports count, and so do
    springs and Robin terms on these facets.

    Args:
        a: the bilinear form.
        L: the load. For `solve_cases`, the dict of loads: each case then takes its own.
        u: the Function that you pass to `solve` as `u=`.
        support: its facets, such as `ds(1)`.
        direction: an axis, or a vector, whose length does not matter. `None` for a scalar unknown.
        bcs: all the conditions of the problem.

    Raises:
        InputError: nothing holds these facets in that direction.
        UnsupportedError: they touch another support in that direction, so that the force has no
            bounded share on each; or a load acts on their springs.

    Example:
        clamp = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, root, 1))(1)
        goal = ddg.goals.reaction(a, L, uh, clamp, 1, bcs=bcs)
        print(ddg.solve(a, L, goal, bcs=bcs, u=uh))
    """
    _check(u, support)
    unit, where = unit_vector(direction, u.ufl_shape), wording.region(support)
    words = f"the reaction: the force along {wording.direction(unit)} that the support on {where} "
    words += "exerts on the body"
    if len(unit) == 1:
        words = f"the reaction: the flux that enters through the support on {where}"
    return virtual_work(a, L, u, bcs, support, Motion(unit), words)


def reaction_moment(
    a: ufl.Form,
    L: ufl.Form | Mapping[str, ufl.Form],
    u: fem.Function,
    support: ufl.Measure,
    about: Sequence[float],
    axis: int | Sequence[float] | None = None,
    *,
    bcs: Sequence[Condition],
) -> ufl.Form | Goal:
    """The moment about a point of the forces that a support exerts on the body.

    It is a(u, w) − L(w), where w is a unit rotation on this support and zero on the others.

    Args:
        a, L, u, support, bcs: as for `reaction`, which also lists the errors.
        about: the point. It need not be in the body.
        axis: in 3D, an axis or a vector, with the right-hand rule. In 2D leave it out: the moment
            is then anticlockwise.

    Example:
        clamp = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, root, 1))(1)
        goal = ddg.goals.reaction_moment(a, L, uh, clamp, about=(0, 25), bcs=bcs)
        print(ddg.solve(a, L, goal, bcs=bcs, u=uh))
    """
    _check(u, support)
    dim = u.function_space.mesh.topology.dim
    if u.ufl_shape in ((), (1,)):
        raise InputError("A scalar unknown has no moment. Use `reaction` for the flux.")
    if (point := as_point(about)) is None or len(point) < dim:
        raise InputError(f"about={about!r} is not a point. Pass its {dim} coordinates.")
    spin = unit_vector(2 if dim == 2 and axis is None else axis, (3,))
    if dim == 2 and spin[:2].any():
        raise InputError("A plane problem has a moment about z only. Leave `axis` out.")
    motion = Motion(np.zeros(u.ufl_shape), spin, np.pad(point, (0, 3 - len(point))))
    words = (
        f"the reaction moment about the axis along {wording.direction(spin)} through "
        f"{messages.point(point)}, which the support on {wording.region(support)} exerts"
    )
    return virtual_work(a, L, u, bcs, support, motion, words)


def _check(u: Any, support: Any) -> None:
    if not isinstance(u, fem.Function):
        raise InputError("A reaction is affine in the solution. Pass the Function given as `u=`.")
    if not isinstance(support, ufl.Measure):
        raise InputError(
            f"The region is a {type(support).__name__}. Pass a measure of facets, such as ds(2)."
        )
