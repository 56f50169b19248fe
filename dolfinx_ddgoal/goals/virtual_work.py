"""What the goal helpers need to know of a model: sizes of regions, and virtual displacements."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from operator import mul
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.goals.protocol import Goal, LinearGoal
from dolfinx_ddgoal.goals.sliding_motion import Restraints
from dolfinx_ddgoal.goals.spring_work import is_anywhere, on_sides
from dolfinx_ddgoal.goals.wording import worded
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.parallel.exchanges import Sharing, total
from dolfinx_ddgoal.parallel.failures import checked, library_call
from dolfinx_ddgoal.reader.loads import functionals, pullback
from dolfinx_ddgoal.reader.loads.loading import VIRTUAL, ByLoad
from dolfinx_ddgoal.reader.mesh import coefficients, measures
from dolfinx_ddgoal.reader.mesh.ghosts import Ghosts
from dolfinx_ddgoal.reader.mesh.simplices import Simplices, read_roughly
from dolfinx_ddgoal.reader.supports import periodic, sliding
from dolfinx_ddgoal.reader.supports.dirichlet import as_list
from dolfinx_ddgoal.reader.supports.facets import read_supports
from dolfinx_ddgoal.reader.ufl import forms
from dolfinx_ddgoal.reader.ufl.derived import derived

_TOUCHING = (
    "The support of the reaction touches another that fixes the same direction, so the energy does "
    "not bound its share of the force. Take the reaction on both together."
)
_LOADED_SPRINGS = (
    "The load has a term on the facets of the springs, which may be a force on the body or a "
    "motion g of the springs' far ends. Write their reaction as a form, such as "
    "`k * (g - u[1]) * ds(BED)`."
)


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

    def of(self, x: Floats) -> Floats:
        """Its values at places `(..., dim)`, in the mesh's plane."""
        dim = x.shape[-1]
        turns = np.cross(self.spin, np.eye(3))[:dim, :dim]
        return self.shift[:dim] + (x - self.centre[:dim]) @ turns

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


def revolved_measure(region: ufl.Measure, simplices: Simplices) -> float:
    """The integral of the radius over a region. Collective."""
    assert simplices.axis is not None
    size = functionals.read_constant(simplices, simplices.r * region, "the goal").constant
    if size <= simplices.axis.tolerance * measure_of(region, simplices):
        raise InputError(
            "The region of the goal lies on the axis, so it has no area in the solid. Take the "
            "mean in a gauge, `ddg.goals.near(point, radius)`."
        )
    return size


def virtual_work(
    a: Any, L: Any, u: fem.Function, bcs: Any, support: ufl.Measure, motion: Motion, words: str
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
    if support.integral_type() == "cell":
        raise InputError("A support is made of facets. Pass ds(tag) or dS(tag), not dx.")
    region = _Region(space, bcs, support, motion)
    (test, trial), terms, parts = a.arguments(), [], list[Any]([0] * len(loads))
    if is_anywhere(region.simplices, region.chosen & region.resists):
        w = region.lifting()
        # Each form lends its tags to its own bare measures only.
        terms.append(ufl.replace(ufl.Form(forms.with_tags(a.integrals())), {test: w, trial: u}))
        parts = [_less_work(load, w, u) for load in loads]
    springs, acts = on_sides(region.simplices, a, region.chosen & ~region.fixed.all(axis=2))
    if springs.integrals():
        rigid = region.rigid()
        terms.append(-ufl.replace(springs, {test: rigid, trial: u}))
        # A support that stops only a part of the motion leaves the rest to the springs.
        yields = acts & ~region.fixed[..., motion.moves[: region.simplices.dim]].all(axis=2)
        for k, load in enumerate(loads):
            if not (given := on_sides(region.simplices, load, yields)[0]).empty():
                if len(motion.shift) > 1:
                    raise UnsupportedError(_LOADED_SPRINGS)
                parts[k] = parts[k] + _less_work(given, -rigid, u)
    if not terms:
        raise InputError(
            "No condition fixes the facets of the reaction in that direction, and they are no "
            "boundary facets with a spring. Check the tag, the direction and `bcs`."
        )
    if isinstance(L, Mapping):
        return LinearGoal(ByLoad(worded(sum(terms), words), loads, parts))
    return worded(sum(terms) + parts[0], words)


def _less_work(L: Any, w: Any, u: fem.Function) -> ufl.Form | int:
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


class _Region:
    """The sides of a reaction, among all the supports. Everything is collective.

    Attributes:
        chosen, resists: `(cells, dim + 1)` those sides, and all whose supports stop the motion.
        fixed: as in `Cells`.
    """

    def __init__(
        self, space: fem.FunctionSpace, bcs: Any, support: ufl.Measure, motion: Motion
    ) -> None:
        self._space, self._bcs, self._motion = space, bcs, motion
        self._is_periodic = bool(periodic.conditions(bcs))
        self.simplices = simplices = read_roughly(space.mesh, self._is_periodic)
        self.chosen = measures.weights(simplices, support, "the reaction") > 0
        self.chosen |= simplices.facets.across(self.chosen)
        moved = motion.moves[: simplices.dim]
        numbers, directions = sliding.read_sliding(simplices, as_list(bcs), len(moved))
        loaded = np.zeros((*self.chosen.shape, len(moved)), dtype=bool)
        if numbers is not None:
            loaded |= numbers.any(axis=2, keepdims=True)
        self.fixed = read_supports(simplices, space, bcs, loaded, []).fixed
        self.resists, self._restraints = (self.fixed & moved).any(axis=2), None
        if numbers is not None and directions is not None:
            self._restraints = own = Restraints(simplices, self.fixed, numbers, directions)
            self.resists[own.cell, own.facet] = own.resist(motion.of)

    def lifting(self) -> Any:
        """A field that the chosen supports cannot tell from the motion, and the others allow."""
        space, motion = self._space, self._motion
        if self._restraints is not None:
            return self._among_sliding(self._restraints)
        w = self._by_components()
        if not motion.spin.any():
            return w
        # A rotation's nodal values are no rotation on cells that have moved.
        cutoff = cache(lambda: self._by_components(is_cutoff=True))
        return derived(w, space.mesh, lambda _: ufl.elem_mult(cutoff(), motion.in_ufl(space)))

    def rigid(self) -> Any:
        """The motion of the whole body."""
        motion, w = self._motion, self._function(is_linear=True)
        w.x.array.reshape(-1, len(motion.shift))[:] = 1.0 if motion.spin.any() else motion.shift
        return ufl.elem_mult(w, motion.in_ufl(self._space)) if motion.spin.any() else w

    def _by_components(self, is_cutoff: bool = False) -> fem.Function:
        """Where the supports fix components. As a cutoff, it has 1 in place of the motion."""
        simplices, motion = self.simplices, self._motion
        # Only its values on the supports matter, so it may be linear where dolfinx's is not. But on
        # curved cells, a rotation has the degree of the geometry.
        w = self._function(is_cutoff or not (motion.spin.any() and simplices.pieces.bend.shape[1]))
        values = w.x.array.reshape(-1, len(motion.shift))
        values[:] = 1.0 if is_cutoff else motion.at(w.function_space)
        for k in np.flatnonzero(motion.moves[: simplices.dim]):
            if (moving := self._moving(w, self.fixed[..., k])) is None:
                raise UnsupportedError(_TOUCHING)
            values[~moving, k] = 0.0
        return w

    def _among_sliding(self, restraints: Restraints) -> Any:
        simplices, motion, w = self.simplices, self._motion, self._function(is_linear=True)
        values = w.x.array.reshape(-1, len(motion.shift))
        if (moving := self._moving(w, self.resists)) is not None:
            values[moving] = 1.0 if motion.spin.any() else motion.shift
            return ufl.elem_mult(w, motion.in_ufl(self._space)) if motion.spin.any() else w
        if motion.spin.any() or self._is_periodic:
            raise UnsupportedError(_TOUCHING)
        # Two planes that meet at an angle each have their share, if a vertex can slide along one.
        side, ghosts = (restraints.cell, restraints.facet), self._ghosts(w)
        targets = self.chosen[side][:, None] * motion.shift[: simplices.dim]
        values[:, : simplices.dim], is_met = restraints.nearest(
            self._dofs(w, *side), targets, ghosts.size, lambda own: ghosts.combined(own, np.add)
        )
        if total(simplices.comm, not is_met, MPI.LOR):
            raise UnsupportedError(_TOUCHING)
        return w

    def _function(self, is_linear: bool) -> fem.Function:
        msh, shape = self._space.mesh, tuple(self._space.value_shape)
        degree = 1 if is_linear else msh.ufl_domain().ufl_coordinate_element().degree
        with library_call(self.simplices.comm):
            kind = coefficients.LinearOnSimplices if is_linear else fem.Function
            return kind(compat.functionspace(msh, ("Lagrange", degree, shape)), name=VIRTUAL)

    def _ghosts(self, w: fem.Function) -> Ghosts:
        return Ghosts(self.simplices.comm, w.function_space.dofmap.index_map)

    def _dofs(self, w: fem.Function, cell: Ints, facet: Ints) -> Ints:
        """Those of some sides, `(sides, any)`. Not collective."""
        simplices, space, dim = self.simplices, w.function_space, self.simplices.dim
        if isinstance(w, coefficients.LinearOnSimplices):
            local = simplices.pieces.corner[cell[:, None], polynomials.facet_vertices(dim)[facet]]
        else:
            on_facets = np.array(space.ufl_element().basix_element.entity_closure_dofs[dim - 1])
            local = on_facets[simplices.parent_facet[cell, facet]]
        return space.dofmap.list[simplices.parent[cell, None], local]

    def _moving(self, w: fem.Function, resists: Bools) -> Bools | None:
        """The dofs that take the motion, given the sides that resist; None if another has one."""
        simplices, motion, ghosts = self.simplices, self._motion, self._ghosts(w)

        def dofs_of(sides: Bools) -> Bools:
            marks = np.zeros(ghosts.size, dtype=bool)
            marks[self._dofs(w, *np.nonzero(sides))] = True
            return ghosts.combined(marks, np.logical_or)

        own, others = dofs_of(resists & self.chosen), dofs_of(resists & ~self.chosen)
        if self._is_periodic:
            dofmap = w.function_space.dofmap.list
            at_corners = dofmap[simplices.parent[:, None], simplices.pieces.corner]
            own[at_corners[_at_images(simplices, self._bcs, own[at_corners], motion)]] = True
            own = ghosts.combined(own, np.logical_or)
        if is_anywhere(simplices, own & others):
            return None
        # A lone support balances the whole load, which a translation of the body shows exactly.
        # The strain of a rotated body would be nothing but round-off.
        return own | (not (motion.spin.any() or is_anywhere(simplices, others)))
