"""From the user's forms and conditions to a `Model`."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem.axis import Axis
from dolfinx_ddgoal.fem.cells import Cells, FreeBody
from dolfinx_ddgoal.fem.columns import Cases, Columns
from dolfinx_ddgoal.fem.sliding import SlidingSides
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.mesh.lineage import Lineage, inherit, restrict
from dolfinx_ddgoal.mesh.numbering import opened
from dolfinx_ddgoal.parallel.exchanges import Route
from dolfinx_ddgoal.reader import axisymmetry, description, user_fields
from dolfinx_ddgoal.reader.loads import functionals, wording
from dolfinx_ddgoal.reader.loads.late import LateGoal
from dolfinx_ddgoal.reader.loads.loading import ByLoad, Loading
from dolfinx_ddgoal.reader.loads.smooth import Formulas
from dolfinx_ddgoal.reader.materials import material
from dolfinx_ddgoal.reader.materials.penalties import penalty_note
from dolfinx_ddgoal.reader.materials.springs import SpringTerms, read_springs
from dolfinx_ddgoal.reader.materials.varying import VaryingTerms
from dolfinx_ddgoal.reader.mesh import contact, measures
from dolfinx_ddgoal.reader.mesh.faceting import faceted_note
from dolfinx_ddgoal.reader.mesh.mapped import needs_maps
from dolfinx_ddgoal.reader.mesh.simplices import Simplices, read_mesh, read_roughly
from dolfinx_ddgoal.reader.shape.fitting import followed
from dolfinx_ddgoal.reader.shape.skin import Skin, read_skin
from dolfinx_ddgoal.reader.supports import dirichlet, periodic, rigid, sliding
from dolfinx_ddgoal.reader.supports.balance import check_balance
from dolfinx_ddgoal.reader.supports.by_springs import support_by_springs
from dolfinx_ddgoal.reader.supports.conditions import Condition
from dolfinx_ddgoal.reader.supports.facets import Supports, read_supports
from dolfinx_ddgoal.reader.ufl import forms


class Given(Protocol):
    """Functions that stand for the exact solutions of other problems. All is collective."""

    functions: Sequence[fem.Function]

    @property
    def integrals(self) -> list[Any]:
        """Those of the other problems."""

    @property
    def description(self) -> tuple[tuple[str, str], ...]:
        """As in `Model`."""

    def prepare(self, problem: "Problem", simplices: Simplices, readable: Simplices) -> None:
        """Read what is read once, with the arguments of `read_frame`."""

    def values(self, simplices: Simplices, degree: int) -> Mapping[int, Floats]:
        """`Simplices.fields`, for a displacement of that degree."""


@dataclass(frozen=True)
class Problem:
    """The user's arguments, as `read_model` takes them. They are read again on other cells."""

    a: Any
    loading: Loading
    goals: Sequence[Any]
    names: Sequence[str]
    bcs: Sequence[Any]
    u: fem.Function | None
    subdomains: MeshTags | None
    given: Given | None = None

    @property
    def goal_forms(self) -> list[Any]:
        """The goals, without their wrappers."""
        return [goal.form if isinstance(goal, LateGoal | ByLoad) else goal for goal in self.goals]

    @property
    def integrals(self) -> list[Any]:
        """Those of all the forms."""
        every = self.a, *self.loading.forms, *self.goal_forms
        return [integral for form in every for integral in forms.integrals_of(form, "a form")]

    def data(self, comm: MPI.Comm) -> list[fem.Function]:
        """The Functions in all the forms, but for those that stand for solutions. Collective."""
        every = self.a, *self.loading.forms, *self.goal_forms
        integrals = [i for own in every if isinstance(own, ufl.Form) for i in own.integrals()]
        solutions = [self.u]
        if self.given is not None:
            integrals, solutions = integrals + self.given.integrals, [self.u, *self.given.functions]
        return functionals.data_in(comm, integrals, solutions)


@dataclass(frozen=True)
class Frame:
    """What is read once, on the user's own cells, and inherited by all others.

    Attributes:
        cells: the simplices, with their supports, tags and bodies, but without loads.
        touching, faceted: notes on the mesh.
        skin: where the simplices lie on the true shape, if one is given.
        plane: a note if the forms could be those of a plane model or of an axisymmetric one.
        is_mapped: whether straight cells were read as curved ones, for the sake of a Function.
    """

    space: fem.FunctionSpace
    simplices: Simplices
    cells: Cells
    supports: Supports
    num_bodies: int
    touching: tuple[str, ...]
    faceted: tuple[str, ...]
    skin: Skin | None = None
    plane: tuple[str, ...] = ()
    is_mapped: bool = False


@dataclass(frozen=True)
class Model:
    """A validated problem. All but `cells` is the same on every rank.

    Attributes:
        comm: the communicator of the user's mesh.
        space: the trial space.
        cells: this rank's owned cells, split into simplices, with the load and then the goals.
            They are refined around the gauges.
        shift: `(gdim,)`; the user's coordinates are `shift` plus `cells.x` padded with zeros.
        degree: that of the trial space.
        constants: the constant part of each column after the first.
        by_load: likewise `(2, loads)`, the parts that go with each load's factor, and their errors.
        caveats: sentences for each column. Any caveat withdraws the guarantee.
        common_caveats: those of column 0 that are not about its load, and apply to every case.
        notes: sentences on how the model was read, which leave the guarantee standing.
        description: labelled sentences that say what was read.
        free_bodies: the bodies that the supports leave free to move, by ascending number.
        is_split: whether the user's cells are quadrilaterals or hexahedra.
        weights: what the late goals fixed on `cells`, by their regions.
        simplices: the cells as they were read: the user's, or those given to `read_again`.
    """

    comm: MPI.Comm
    space: fem.FunctionSpace
    cells: Cells
    shift: Floats
    degree: int
    constants: tuple[float, ...]
    by_load: tuple[Floats, ...]
    caveats: tuple[tuple[str, ...], ...]
    common_caveats: tuple[str, ...]
    notes: tuple[str, ...]
    description: tuple[tuple[str, str], ...]
    free_bodies: tuple[FreeBody, ...]
    is_split: bool
    weights: Mapping[Hashable, Any]
    simplices: Simplices = field(repr=False)
    pins: tuple[rigid.BodyPins, ...] = field(repr=False)
    problem: Problem = field(repr=False)
    frame: Frame = field(repr=False)
    varying: VaryingTerms = field(repr=False)

    @property
    def solution(self) -> fem.Function | None:
        """The Function that stands for the solution."""
        return self.problem.u

    @property
    def axis(self) -> Axis | None:
        """That of an axisymmetric model. `cells.axis` is the same."""
        return self.simplices.axis

    @property
    def weight(self) -> Any:
        """What makes a UFL integral one over the true body, up to 2π: the radius r, or 1."""
        return self.simplices.r

    @property
    def num_cases(self) -> int:
        """How many factored sums of the loads are certified."""
        return len(self.problem.loading.factors)

    @property
    def cases(self) -> Cases:
        """What the bounds must know beside the cells."""
        by_load = np.stack([np.zeros((2, self.cells.num_loads)), *self.by_load], axis=2)
        return Cases(self.problem.loading.factors, np.array([0.0, *self.constants]), *by_load)

    @property
    def follows_shape(self) -> bool:
        """Whether refinement moves the cells."""
        return self.frame.skin is not None and self.frame.skin.is_curved

    def in_frame(self, cells: Cells) -> Cells:
        """Descendants of `cells`, whose `root` and `within` refer to the frame. Collective."""
        if (lineage := self.simplices.lineage) is None:
            return cells
        assert cells.root is not None and cells.within is not None
        route = Route(self.comm, cells.origin[:, 0])
        asked = route.forward(cells.root)
        within = cells.within @ route.backward(lineage.corners[asked])
        return replace(cells, root=route.backward(lineage.parent[asked]), within=within)

    def write(self, cells: Cells, values: Floats, function: fem.Function) -> None:
        """Interpolate a continuous field into a Function on the user's mesh. Collective.

        Args:
            cells: any descendants of `self.cells`, refined or moved to other ranks.
            values: `(cells, nodes, components)`, of any degree.
            function: continuous Lagrange, of any degree. Its ghosts are updated.
        """
        user_fields.check_field(function, self.simplices, self.space)
        user_fields.write(self.frame.simplices, self._unmoved(cells), values, function)

    def pinned(self, cells: Cells, values: Floats) -> Floats:
        """Add to a field the free rigid motions that meet the user's pins. Collective.

        The motions that no pin decides are those that leave the least mean square. `cells` and
        `values` are as for `write`.
        """
        unmoved = self._unmoved(cells) if self.free_bodies else cells
        return rigid.pinned(self.comm, self.free_bodies, self.pins, cells, values, unmoved)

    def sample(self, function: fem.Function) -> Floats:
        """A continuous Lagrange Function on `self.cells`, `(cells, nodes, components)`. Collective.

        Raises:
            UnsupportedError: if it is not polynomial on each simplex.
        """
        user_fields.check_field(function, self.simplices, self.space)
        values = user_fields.sample(self.frame.simplices, function, self.cells.num_components)
        if not self.weights and self.simplices.lineage is None:
            return values
        cells = self.in_frame(self.cells)
        assert cells.root is not None and cells.within is not None
        return restrict(values[cells.root], cells.within)

    def _unmoved(self, cells: Cells) -> Cells:
        """Descendants of `cells`, at their places in the user's straight simplices. Collective."""
        if self.simplices.lineage is None:
            return cells
        cells, route = self.in_frame(cells), Route(self.comm, cells.origin[:, 0])
        assert cells.root is not None and cells.within is not None
        x = route.backward(self.frame.cells.x[route.forward(cells.root)])
        return replace(cells, x=cells.within @ x)


def read_model(
    a: Any,
    L: Any,
    goals: Sequence[Any],
    *,
    bcs: Sequence[Condition] | None = (),
    u: fem.Function | None = None,
    subdomains: MeshTags | None = None,
    names: Sequence[str] | None = None,
    shape: Any = None,
    regions: Sequence[Any] = (),
    degree: int | None = None,
    others: Given | None = None,
    may_map: bool = True,
    prefers_plane: bool = False,
) -> Model:
    """Read a problem exactly, with a caveat wherever that is not possible. Collective.

    Args:
        a: the bilinear form, of linear elasticity or scalar diffusion.
        L: the load, or a `Loading` with several.
        goals: forms in the test or the trial function, or functionals affine in `u`. Each may be
            wrapped in a `LateGoal`.
        bcs: the Dirichlet conditions. Later ones override earlier ones.
        u: the Function that stands for the solution.
        subdomains: a tag for every cell.
        names: what messages call each goal.
        shape, degree: as for `solve`. The cells are moved onto the shape.
        regions: measures that no form has, and whose borders must follow it too.
        others: the problems of `given=`. The model has computed values in place of their Functions.
        may_map: read distorted cells as curved ones, if a nodal Function is inexact otherwise.
        prefers_plane: as for `find_axis`.

    Raises:
        InputError: on every rank, if an argument is wrong or the problem has no solution.
        UnsupportedError: on every rank, if the problem is outside what can be certified.
    """
    names = goal_names(len(goals)) if names is None else names
    loading = L if isinstance(L, Loading) else Loading([L])
    problem = Problem(a, loading, goals, names, dirichlet.as_list(bcs), u, subdomains, others)
    space = forms.trial_space(a)
    is_periodic = bool(periodic.conditions(problem.bcs))
    read_cells = read_mesh if shape is None else read_roughly
    simplices = read_cells(space.mesh, is_periodic=is_periodic)
    if may_map and simplices.per_parent > 1 and needs_maps(simplices, problem.data(simplices.comm)):
        # Curved cells refuse more than straight ones, on which the Function only gets a caveat.
        with suppress(InputError, UnsupportedError):
            mapped = read_cells(space.mesh, is_periodic=is_periodic, with_maps=True)
            model = _read_first(problem, mapped, shape, regions, degree, prefers_plane)
            return replace(model, frame=replace(model.frame, is_mapped=True))
    return _read_first(problem, simplices, shape, regions, degree, prefers_plane)


def _read_first(
    problem: Problem,
    simplices: Simplices,
    shape: Any,
    regions: Sequence[Any],
    degree: int | None,
    prefers_plane: bool,
) -> Model:
    """On the user's own cells, with the arguments of `read_model`."""
    a, loading, u, others = problem.a, problem.loading, problem.u, problem.given
    space, given = forms.trial_space(a), simplices
    is_periodic = bool(periodic.conditions(problem.bcs))
    if shape is not None:
        # No form can be read on an inverted cell, and the frame needs only to know where they act.
        simplices = replace(given, pieces=replace(given.pieces, bend=given.pieces.bend[:, :0]))
    if others is not None:
        # The frame needs only to know where terms act, so any value does at which none vanishes.
        values = {T.count(): np.full((len(simplices), 1, 1), np.pi) for T in others.functions}
        simplices = replace(simplices, fields=values)
    named = list(zip(loading.forms, loading.subjects, strict=True))
    axis, plane = axisymmetry.find_axis(simplices, space, a, named, prefers_plane)
    given, simplices = replace(given, axis=axis), replace(simplices, axis=axis)
    if others is not None:
        others.prepare(problem, given, simplices)
    terms = _Terms.of(problem, space, simplices)
    frame = replace(_frame(problem, space, given, terms), plane=plane)
    if simplices.comm.allreduce(bool(frame.cells.prescribed.any()), MPI.LOR):
        problem = replace(problem, loading=loading.after_supports())
        terms = terms if problem.loading is loading else _Terms.of(problem, space, simplices)
    if shape is not None:
        integrals, solutions = problem.integrals, [u]
        if others is not None:
            integrals, solutions = integrals + others.integrals, [u, *others.functions]
        skin = read_skin(shape, given, frame.cells, integrals, regions, solutions)
        frame = replace(frame, skin=skin, faceted=skin.notes)
    if is_periodic or shape is not None or others is not None:
        frame, cells = _joined(frame, problem.bcs) if is_periodic else (frame, frame.cells)
        return read_again(problem, frame, cells, int(degree or space.ufl_element().degree))
    return _model(problem, frame, simplices, frame.cells, terms)


def read_again(problem: Problem, frame: Frame, cells: Cells, degree: int = 1) -> Model:
    """Read a problem on a refinement of the user's cells, whose shape may differ. Collective.

    Functions, tags and supports follow by reference coordinates. The position, the normal and the
    measures are those of the new cells, which keep their `tag` and their `guess`.

    Args:
        cells: conforming, on any ranks, and as `Model.in_frame` gives them. With a true shape,
            they are first moved onto it.
        degree: that of the displacement, which the order of their maps follows.
    """
    if frame.skin is not None:
        balls = {own for goal in problem.goals if isinstance(goal, LateGoal) for own in goal.balls}
        cells = followed(frame.skin, cells, degree, sorted(balls))
    cells = cells.moved(frame.simplices.comm, cells.origin[:, 0])
    cells = periodic.still_matched(frame.simplices, cells)
    simplices = simplices_of(frame, cells)
    if problem.given is not None:
        simplices = replace(simplices, fields=problem.given.values(simplices, degree))
    return _model(problem, frame, simplices, cells, _Terms.of(problem, frame.space, simplices))


def simplices_of(frame: Frame, cells: Cells) -> Simplices:
    """Cells from `Model.in_frame`, on the ranks of their origin, to read on. Collective."""
    assert cells.root is not None and cells.within is not None
    # To the user's forms, periodic facets are outer ones.
    vertices = opened(frame.simplices.comm, cells.vertices, cells.is_periodic)
    return frame.simplices.refined(Lineage(cells.root, cells.within), vertices, cells.x, cells.bend)


def read_frame(problem: Problem, simplices: Simplices, readable: Simplices) -> Frame:
    """The supports of a second problem on the user's cells. Collective.

    Args:
        readable: the same simplices, without their bends if `shape=` is to replace those.
    """
    space = forms.trial_space(problem.a)
    named = list(zip(problem.loading.forms, problem.loading.subjects, strict=True))
    axis = axisymmetry.find_axis(replace(readable, axis=None), space, problem.a, named)[0]
    simplices, readable = replace(simplices, axis=axis), replace(readable, axis=axis)
    return _frame(problem, space, simplices, _Terms.of(problem, space, readable))


def read_beside(problem: Problem, frame: Frame, simplices: Simplices) -> Model:
    """Such a problem on descendants of those cells. Collective."""
    simplices = replace(simplices, axis=frame.simplices.axis)
    assert simplices.lineage is not None
    cells = replace(
        inherit(replace(frame.cells, bend=None), simplices.lineage),
        vertices=simplices.vertices,
        x=simplices.pieces.x,
        bend=simplices.pieces.bend if simplices.pieces.bend.shape[1] else None,
    )
    return _model(problem, frame, simplices, cells, _Terms.of(problem, frame.space, simplices))


def goal_names(count: int) -> list[str]:
    """What messages call that many goals."""
    return ["the goal"] if count == 1 else [f"goal {k + 1}" for k in range(count)]


@dataclass(frozen=True)
class _Terms:
    """The forms on some simplices. The columns of late goals are still zero."""

    law: material.Material
    springs: SpringTerms
    columns: list[functionals.Functional]

    @classmethod
    def of(cls, problem: Problem, space: fem.FunctionSpace, simplices: Simplices) -> "_Terms":
        loading, u, width = (
            problem.loading,
            problem.u,
            min(space.dofmap.index_map_bs, simplices.dim),
        )
        if u is not None:
            user_fields.check_field(u, simplices, space)
        parts = material.read_bilinear(simplices, problem.a, u)
        law = material.read_material(simplices, parts, width)
        springs = read_springs(simplices, parts, width)
        del parts
        named = zip(loading.forms, loading.subjects, strict=True)
        loads = [functionals.read_load(simplices, space, L, width, name) for L, name in named]

        def read(goal: Any, name: str) -> functionals.Functional:
            if isinstance(goal, LateGoal):
                return functionals.read_load(simplices, space, 0, width)
            if isinstance(goal, ByLoad):
                own = functionals.read_goal(simplices, space, goal.form, width, u, name)
                return goal.read(simplices, loading, own, name)
            loading.check_goal(goal, name)
            twins = [own for own, L in zip(loads, loading.forms, strict=True) if L is goal]
            if twins and isinstance(goal, ufl.Form) and not twins[0].caveats:
                return twins[0]
            return functionals.read_goal(simplices, space, goal, width, None if twins else u, name)

        goals = [read(*pair) for pair in zip(problem.goals, problem.names, strict=True)]
        return cls(law, springs, [loads[0], *goals, *loads[1:]])


def _frame(
    problem: Problem, space: fem.FunctionSpace, simplices: Simplices, terms: _Terms
) -> Frame:
    comm, loads = simplices.comm, Columns(len(problem.loading.forms), len(terms.columns)).loads
    loaded = np.any([terms.columns[k].has_traction for k in loads], axis=0)
    loaded |= terms.springs.acts_on_sides(loaded.shape)
    numbers, directions = sliding.read_sliding(simplices, problem.bcs, loaded.shape[2])
    if numbers is not None:
        loaded |= numbers.any(axis=2, keepdims=True)
    groups = measures.facet_groups(simplices, problem.integrals)
    supports = read_supports(simplices, space, problem.bcs, loaded, groups)
    num_bodies, body = simplices.facets.bodies()
    cells = Cells(
        vertices=simplices.vertices,
        x=simplices.pieces.x,
        hooke=terms.law.hooke,
        hooke_truncation=terms.law.truncation,
        fixed=supports.fixed,
        prescribed=supports.prescribed,
        loads=(),
        origin=np.column_stack([np.full(len(simplices), comm.rank), simplices.parent]),
        tag=measures.subdomain_tags(simplices, problem.subdomains),
        body=body,
        bend=simplices.pieces.bend if simplices.pieces.bend.shape[1] else None,
        is_graded=terms.law.is_graded,
        sliding=numbers,
        directions=directions,
    )
    if comm.allreduce(bool(simplices.offset.any()), MPI.LOR):
        steepness = np.abs(simplices.geometry.inverse).sum(axis=(1, 2))
        cells = replace(cells, offset=simplices.offset * steepness)
    notes = contact.touching_faces(simplices, body), faceted_note(simplices)
    return Frame(space, simplices, _as_roots(cells), supports, num_bodies, *notes)


def _joined(frame: Frame, bcs: Sequence[Any]) -> tuple[Frame, Cells]:
    """The frame with the bodies that periodic facets join, and cells in which those are inner."""
    cells, pins = periodic.joined(frame.simplices, frame.cells, bcs, frame.supports.pins)
    body = frame.cells.body.copy()
    body[cells.root] = cells.body
    return replace(
        frame,
        cells=replace(frame.cells, body=body),
        supports=replace(frame.supports, pins=pins),
        num_bodies=1 + frame.simplices.comm.allreduce(int(body.max(initial=0)), MPI.MAX),
    ), cells


def _as_roots(cells: Cells) -> Cells:
    """The cells as those that their descendants refer to."""
    whole = Lineage.identity(len(cells), cells.dim)
    cells = replace(cells, gauge_root=None, gauge_within=None)
    return replace(cells, root=whole.parent, within=whole.corners.copy())


def _model(
    problem: Problem, frame: Frame, simplices: Simplices, cells: Cells, terms: _Terms
) -> Model:
    """The terms on the cells that are these simplices, with the late goals, and checked."""
    comm, dim, space, supports = simplices.comm, simplices.dim, frame.space, frame.supports
    a, loads, u = problem.a, problem.loading.forms, problem.u
    num_bodies, touching = frame.num_bodies, frame.touching
    law, springs, columns = terms.law, terms.springs, terms.columns
    first, *others = problem.loading.subjects if len(loads) > 1 else ["the load"]
    subjects = [first, *problem.names, *others]
    varying = VaryingTerms(simplices, law.gradings, springs)
    formulas = Formulas(simplices, [column.terms for column in columns], subjects)
    cells = replace(
        cells if simplices.first is None else _as_roots(cells),
        hooke=law.hooke,
        hooke_truncation=law.truncation,
        loads=tuple(column.load for column in columns),
        num_loads=len(loads),
        smooth=None if formulas.is_empty else formulas,
        varying=None if varying.is_empty else varying,
        is_graded=law.is_graded,
    )
    cells, shift = axisymmetry.with_axis(simplices, cells), simplices.shift[:dim]
    bodies = rigid.find_free_bodies(comm, cells, num_bodies)
    sprung = varying.springs(cells, cells.order).springs
    resisting = sprung
    if (sides := SlidingSides.of(cells)) is not None:
        sliding.check_sides(comm, cells, sides, shift)
        resisting += (sides.as_springs(),)
    on_springs = support_by_springs(comm, cells, bodies, resisting, shift)
    bodies, varying.reach = on_springs.bodies, on_springs.reach
    weights: Mapping[Hashable, Any] = {}
    refined = cells
    if late := {k: goal for k, goal in enumerate(problem.goals, 1) if isinstance(goal, LateGoal)}:
        reader = next(iter(late.values()))
        refined, weights, read = reader.read_all(simplices, space, u, cells, late, subjects)
        columns = [read.get(k, column) for k, column in enumerate(columns)]
    inexact = [bool(column.caveats) for column in columns]
    try:
        pins = rigid.check_pins(comm, frame.cells, bodies, supports.pins, shift)
        balanced, nearly = check_balance(comm, refined, bodies, subjects, inexact, shift)
    except (InputError, UnsupportedError) as error:
        if touching and num_bodies > 1:
            raise type(error)(f"{error} The mesh has {num_bodies} bodies. {touching[0]}") from None
        raise
    caveats = [column.caveats + more for column, more in zip(columns, nearly, strict=True)]
    of_model = supports.caveats + rigid.barely_supported(comm, cells, bodies, shift) + law.caveats
    of_model += springs.caveats + on_springs.caveats
    loose = description.loose_bodies(comm, cells, bodies, pins, sprung, shift)
    return Model(
        comm=comm,
        space=space,
        cells=replace(refined, loads=balanced),
        shift=simplices.shift,
        degree=space.ufl_element().degree,
        constants=tuple(column.constant for column in columns[1:]),
        by_load=tuple(np.zeros((2, len(loads))) + column.by_load for column in columns[1:]),
        caveats=(of_model + caveats[0], *caveats[1:]),
        common_caveats=of_model,
        notes=(
            *touching,
            *frame.faceted,
            *penalty_note(comm, cells, sprung),
            *frame.plane,
            *description.increment_note(space, a, loads, u),
            *(periodic.mpc_note(comm) or description.periodic_note(loose)),
        ),
        description=(
            *axisymmetry.description(simplices.axis),
            ("bodies", description.of_bodies(num_bodies, loose, bool(sprung and on_springs.count))),
            ("supports", description.of_supports(simplices, cells, sprung)),
            *wording.described(problem.loading),
            (
                "exact data",
                description.of_data(
                    space, a, loads, problem.goal_forms, problem.bcs, u, simplices.fields
                ),
            ),
            *(problem.given.description if problem.given else ()),
        ),
        free_bodies=bodies,
        is_split=simplices.per_parent > 1,
        weights=weights,
        simplices=simplices,
        pins=pins,
        problem=problem,
        frame=frame,
        varying=varying,
    )
