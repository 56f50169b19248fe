"""What the goal helpers need to know of a model: sizes of regions, and virtual displacements."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from operator import mul
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.goals.protocol import Goal, LinearGoal
from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.parallel.exchanges import Sharing, total
from dolfinx_ddgoal.parallel.failures import checked, library_call
from dolfinx_ddgoal.reader.loads import functionals, pullback
from dolfinx_ddgoal.reader.loads.loading import VIRTUAL, ByLoad
from dolfinx_ddgoal.reader.mesh import coefficients, measures
from dolfinx_ddgoal.reader.mesh.ghosts import Ghosts
from dolfinx_ddgoal.reader.mesh.simplices import Simplices, read_roughly
from dolfinx_ddgoal.reader.supports import periodic
from dolfinx_ddgoal.reader.supports.facets import read_supports
from dolfinx_ddgoal.reader.ufl import forms
from dolfinx_ddgoal.reader.ufl.derived import derived


@dataclass(frozen=True)
class Motion:
    """The rigid motion `shift + spin × (x − centre)`. `shift` has the unknown's components."""

    shift: Floats
    spin: Floats = field(default_factory=lambda: np.zeros(3))
    centre: Floats = field(default_factory=lambda: np.zeros(3))

    @property
    def moves(self) -> Bools:
        """Which components are not zero everywhere."""
        return (self.shift != 0) | np.cross(self.spin, np.eye(3)).any(axis=0)[: len(self.shift)]

    def at(self, space: fem.FunctionSpace) -> Floats:
        """Its values at the nodes of a space, `(nodes, components)`, or one row for all."""
        if not self.spin.any():
            return self.shift
        turned = np.cross(self.spin, _arms(space, self.centre))
        return self.shift + turned[:, : len(self.shift)]

    def in_ufl(self, space: fem.FunctionSpace) -> Any:
        """A rotation as an expression."""
        x, turns = ufl.SpatialCoordinate(space.mesh), np.cross(self.spin, np.eye(3)).T.tolist()
        arms = [x[i] - float(self.centre[i]) for i in range(len(x))]
        rows = zip(self.shift.tolist(), turns, strict=False)
        return ufl.as_vector([own + sum(map(mul, row, arms)) for own, row in rows])


def _arms(space: fem.FunctionSpace, centre: Floats) -> Floats:
    """From a point to the nodes of a space, `(nodes, 3)`.

    The point is subtracted first. Far from the origin, the nodes' own coordinates would be
    rounded by much more than the arms can take.
    """
    mesh, index_map = space.mesh, space.dofmap.index_map
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    basis = element.tabulate(0, space.element.interpolation_points)[0, :, :, 0]
    arms = np.zeros((index_map.size_local + index_map.num_ghosts, 3))
    arms[space.dofmap.list] = basis @ (mesh.geometry.x - centre)[compat.geometry_nodes(mesh)]
    return arms


def measure_of(region: ufl.Measure, simplices: Simplices) -> float:
    """The volume, area or length of a region, with nothing to compile. Collective."""
    weights = measures.weights(simplices, region, "the goal")
    sizes = simplices.geometry.volume if weights.ndim == 1 else simplices.geometry.areas
    curved = simplices.pieces.is_curved.reshape(-1, *[1] * (weights.ndim - 1))
    size = float(np.sum(weights * sizes * ~curved))
    if len(rows := np.flatnonzero(weights * curved)):
        part = forms.Part(
            region.integral_type(), rows, weights.ravel()[rows], {}, False, None, True
        )
        size += pullback.measure_of(simplices, part)
    size = float(total(simplices.comm, size))
    if size == 0:
        raise InputError("The region of the goal is empty. Choose one that the mesh has.")
    return size


def virtual_work(
    a: Any, L: Any, u: fem.Function, bcs: Any, support: ufl.Measure, motion: Motion
) -> ufl.Form | Goal:
    """a(u, w) − L(w), for a w that gives one support a rigid motion. Collective."""
    space = forms.trial_space(a)
    if u.ufl_shape != tuple(space.value_shape):
        raise InputError(
            f"The Function '{u.name}' is not shaped like the solution. Pass the one given as `u=`."
        )
    loads = list(L.values()) if isinstance(L, Mapping) else [L]
    for load in loads:
        functionals.check_load(load, space)
    w = _lifting(space, bcs, support, motion)
    if motion.spin.any():
        # A rotation's nodal values are no rotation on cells that have moved.
        cutoff = cache(lambda: _lifting(space, bcs, support, motion, is_cutoff=True))
        w = derived(w, space.mesh, lambda _: ufl.elem_mult(cutoff(), motion.in_ufl(space)))
    test, trial = a.arguments()
    # Each form lends its tags to its own bare measures only.
    work = ufl.replace(ufl.Form(forms.with_tags(a.integrals())), {test: w, trial: u})
    parts = [_less_work(load, w, u) for load in loads]
    return LinearGoal(ByLoad(work, loads, parts)) if isinstance(L, Mapping) else work + parts[0]


def _less_work(L: Any, w: fem.Function, u: fem.Function) -> ufl.Form | int:
    """−L(w). Collective."""
    if not forms.arguments_of(L, functionals.LOAD):
        return 0
    # A load that is written with `u` means its values when `solve` is called, not the solution.
    views = functionals.views_of(u, L.coefficients(), checked(u.function_space.mesh.comm))
    data = {f: functionals.PresentValues(f.function_space, f.x, name=f.name) for f in views}
    load = ufl.Form(forms.with_tags(L.integrals()))
    return -ufl.replace(load, dict.fromkeys(L.arguments(), w) | data)


def _at_images(simplices: Simplices, bcs: Any, marked: Bools, motion: Motion) -> Bools:
    """The corners `(cells, dim + 1)` that a periodic field moves along with the marked ones."""
    twins = periodic.read_periods(simplices, bcs)[1]
    is_listed = np.isin(simplices.vertices, twins.numbers)
    if motion.spin.any() and total(simplices.comm, np.count_nonzero(marked & is_listed)):
        raise UnsupportedError(
            "The support reaches periodic facets, and a rotation of it is not periodic, so the "
            "energy does not bound its moment. Take the force instead."
        )
    joined = twins.replaced(simplices.vertices, simplices.vertices, twins.joined).ravel()
    return Sharing(simplices.comm, joined).reduce(marked.ravel(), np.maximum).reshape(marked.shape)


def _lifting(
    space: fem.FunctionSpace,
    bcs: Any,
    support: ufl.Measure,
    motion: Motion,
    is_cutoff: bool = False,
) -> fem.Function:
    """A field that is the motion on a support, or as a cutoff 1, and that the others allow."""
    is_periodic = bool(periodic.conditions(bcs))
    simplices = read_roughly(space.mesh, is_periodic)
    comm, dim = simplices.comm, simplices.dim
    if support.integral_type() == "cell":
        raise InputError("A support is made of facets. Pass ds(tag) or dS(tag), not dx.")
    chosen = measures.weights(simplices, support, "the reaction") > 0
    chosen |= simplices.facets.across(chosen)
    moved = motion.moves[:dim]
    unloaded = np.zeros((*chosen.shape, len(moved)), dtype=bool)
    fixed = read_supports(simplices, space, bcs, unloaded, []).fixed & moved
    if not total(comm, np.count_nonzero(fixed[chosen])):
        raise InputError(
            "No condition fixes the facets of the reaction in that direction. Check the tag, the "
            "direction and `bcs`."
        )

    # Only its values on the supports matter, so it may be linear where dolfinx's is not. But on
    # curved cells, a rotation has the degree of the geometry.
    is_linear = is_cutoff or not (motion.spin.any() and simplices.pieces.bend.shape[1])
    degree = 1 if is_linear else space.mesh.ufl_domain().ufl_coordinate_element().degree
    with library_call(comm):
        own_space = compat.functionspace(space.mesh, ("Lagrange", degree, tuple(space.value_shape)))
        kind = coefficients.LinearOnSimplices if is_linear else fem.Function
        w = kind(own_space, name=VIRTUAL)
    ghosts = Ghosts(comm, own_space.dofmap.index_map)
    on_facets = np.array(own_space.ufl_element().basix_element.entity_closure_dofs[dim - 1])

    def dofs_of(sides: Bools) -> Bools:
        cell, facet = np.nonzero(sides)
        local = (
            simplices.pieces.corner[cell[:, None], polynomials.facet_vertices(dim)[facet]]
            if is_linear
            else on_facets[simplices.parent_facet[cell, facet]]
        )
        marks = np.zeros(ghosts.size, dtype=bool)
        marks[own_space.dofmap.list[simplices.parent[cell, None], local]] = True
        return ghosts.combined(marks, np.logical_or)

    values = w.x.array.reshape(-1, len(motion.shift))
    values[:] = 1.0 if is_cutoff else motion.at(own_space)
    for k in np.flatnonzero(moved):
        own, others = dofs_of(fixed[..., k] & chosen), dofs_of(fixed[..., k] & ~chosen)
        if is_periodic:
            at_corners = own_space.dofmap.list[simplices.parent[:, None], simplices.pieces.corner]
            own[at_corners[_at_images(simplices, bcs, own[at_corners], motion)]] = True
            own = ghosts.combined(own, np.logical_or)
        if total(comm, np.count_nonzero(own & others)):
            raise UnsupportedError(
                "The support of the reaction touches another that fixes the same direction, so "
                "the energy does not bound its share of the force. Take the reaction on both "
                "together."
            )
        # A lone support balances the whole load, which a translation of the body shows exactly.
        # The strain of a rotated body would be nothing but round-off.
        if motion.spin.any() or total(comm, np.count_nonzero(others)):
            values[~own, k] = 0.0
    return w
