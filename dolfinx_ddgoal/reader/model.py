"""From the user's forms and conditions to a `Model`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem.cells import Cells, FreeBody
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.mesh.refinement import Lineage, restrict
from dolfinx_ddgoal.reader import description, user_fields
from dolfinx_ddgoal.reader.loads import functionals
from dolfinx_ddgoal.reader.loads.late import LateGoal
from dolfinx_ddgoal.reader.loads.smooth import Formulas
from dolfinx_ddgoal.reader.materials import material
from dolfinx_ddgoal.reader.materials.springs import read_springs
from dolfinx_ddgoal.reader.materials.varying import VaryingTerms
from dolfinx_ddgoal.reader.mesh import contact, measures
from dolfinx_ddgoal.reader.mesh.faceting import faceted_note
from dolfinx_ddgoal.reader.mesh.simplices import Simplices, read_mesh
from dolfinx_ddgoal.reader.supports import dirichlet, rigid
from dolfinx_ddgoal.reader.supports.balance import check_balance
from dolfinx_ddgoal.reader.supports.by_springs import support_by_springs
from dolfinx_ddgoal.reader.supports.facets import read_supports
from dolfinx_ddgoal.reader.ufl import forms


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
        constants: the constant part of each goal.
        caveats: sentences for each column. Those of column 0, the model and the load, apply to
            every goal. Any caveat withdraws the guarantee.
        notes: sentences on how the model was read, which leave the guarantee standing.
        description: labelled sentences that say what was read.
        free_bodies: the bodies that the supports leave free to move, by ascending number.
        is_split: whether the user's cells are quadrilaterals or hexahedra.
        weights: what the late goals fixed on `cells`, by their regions.
        simplices: the user's cells as they were read.
        solution: the Function that stands for the solution.
    """

    comm: MPI.Comm
    space: fem.FunctionSpace
    cells: Cells
    shift: Floats
    degree: int
    constants: tuple[float, ...]
    caveats: tuple[tuple[str, ...], ...]
    notes: tuple[str, ...]
    description: tuple[tuple[str, str], ...]
    free_bodies: tuple[FreeBody, ...]
    is_split: bool
    weights: Mapping[Hashable, Any]
    simplices: Simplices = field(repr=False)
    pins: tuple[rigid.BodyPins, ...] = field(repr=False)
    solution: fem.Function | None = field(repr=False)
    varying: VaryingTerms = field(repr=False)

    def write(self, cells: Cells, values: Floats, function: fem.Function) -> None:
        """Interpolate a continuous field into a Function on the user's mesh. Collective.

        Args:
            cells: any descendants of `self.cells`, refined or moved to other ranks.
            values: `(cells, nodes, components)`, of any degree.
            function: continuous Lagrange, of any degree. Its ghosts are updated.
        """
        user_fields.check_field(function, self.simplices, self.space)
        user_fields.write(self.simplices, cells, values, function)

    def pinned(self, cells: Cells, values: Floats) -> Floats:
        """Add to a field the free rigid motions that meet the user's pins. Collective.

        The motions that no pin decides are those that leave the least mean square. `cells` and
        `values` are as for `write`.
        """
        return rigid.pinned(self.comm, self.free_bodies, self.pins, cells, values)

    def sample(self, function: fem.Function) -> Floats:
        """A continuous Lagrange Function on `self.cells`, `(cells, nodes, components)`. Collective.

        Raises:
            UnsupportedError: if it is not polynomial on each simplex.
        """
        user_fields.check_field(function, self.simplices, self.space)
        values = user_fields.sample(self.simplices, function, self.cells.num_components)
        if not self.weights:
            return values
        assert self.cells.root is not None and self.cells.within is not None
        return restrict(values[self.cells.root], self.cells.within)


def read_model(
    a: Any,
    L: Any,
    goals: Sequence[Any],
    *,
    bcs: Sequence[fem.DirichletBC] | None = (),
    u: fem.Function | None = None,
    subdomains: MeshTags | None = None,
    names: Sequence[str] | None = None,
) -> Model:
    """Read a problem exactly, with a caveat wherever that is not possible. Collective.

    Args:
        a: the bilinear form, of linear elasticity or scalar diffusion.
        L: the load.
        goals: forms in the test or the trial function, or functionals affine in `u`. Each may be
            wrapped in a `LateGoal`.
        bcs: the Dirichlet conditions. Later ones override earlier ones.
        u: the Function that stands for the solution.
        subdomains: a tag for every cell.
        names: what messages call each goal.

    Raises:
        InputError: on every rank, if an argument is wrong or the problem has no solution.
        UnsupportedError: on every rank, if the problem is outside what can be certified.
    """
    space = forms.trial_space(a)
    bcs = dirichlet.as_list(bcs)
    simplices = read_mesh(space.mesh)
    comm, dim = simplices.comm, simplices.dim
    num_components = min(space.dofmap.index_map_bs, dim)
    if u is not None:
        user_fields.check_field(u, simplices, space)
    tag = measures.subdomain_tags(simplices, subdomains)
    parts = material.read_bilinear(simplices, a, u)
    law = material.read_material(simplices, parts, num_components)
    springs = read_springs(simplices, parts, num_components)
    varying = VaryingTerms(simplices, law.gradings, springs)
    del parts

    names = goal_names(len(goals)) if names is None else names
    columns = [functionals.read_load(simplices, space, L, num_components)]
    late = {k: goal for k, goal in enumerate(goals, 1) if isinstance(goal, LateGoal)}
    goals = [goal.form if isinstance(goal, LateGoal) else goal for goal in goals]
    for column, (goal, name) in enumerate(zip(goals, names, strict=True), 1):
        is_load = goal is L and isinstance(L, ufl.Form)
        if column in late:
            # It is read below, once the cells are fine enough.
            columns.append(functionals.read_load(simplices, space, 0, num_components))
        elif is_load and not columns[0].caveats:
            columns.append(columns[0])
        else:
            solution = None if is_load else u
            columns.append(
                functionals.read_goal(simplices, space, goal, num_components, solution, name)
            )
    loaded = columns[0].has_traction
    loaded |= springs.acts_on_sides(loaded.shape)
    integrals = [i for form in (a, L, *goals) for i in forms.integrals_of(form, "a form")]
    groups = measures.facet_groups(simplices, integrals)
    supports = read_supports(simplices, space, bcs, loaded, groups)

    num_bodies, body = simplices.facets.bodies()
    cells = Cells(
        vertices=simplices.vertices,
        x=simplices.pieces.x,
        hooke=law.hooke,
        hooke_truncation=law.truncation,
        fixed=supports.fixed,
        prescribed=supports.prescribed,
        loads=tuple(column.load for column in columns),
        origin=np.column_stack([np.full(len(simplices), comm.rank), simplices.parent]),
        tag=tag,
        body=body,
        varying=None if varying.is_empty else varying,
        is_graded=law.is_graded,
    )
    subjects = ["the load", *names]
    cells = _with_shapes(
        simplices, cells, Formulas(simplices, [c.terms for c in columns], subjects)
    )
    shift = simplices.shift[:dim]
    bodies = rigid.find_free_bodies(comm, cells, num_bodies)
    sprung = varying.springs(cells, cells.order).springs
    on_springs = support_by_springs(comm, cells, bodies, sprung, shift)
    bodies, varying.reach = on_springs.bodies, on_springs.reach
    weights: Mapping[Hashable, Any] = {}
    refined = cells
    if late:
        reader = next(iter(late.values()))
        refined, weights, read = reader.read_all(simplices, space, u, cells, late, subjects)
        columns = [read.get(k, column) for k, column in enumerate(columns)]
    touching = contact.touching_faces(simplices, body)
    inexact = [bool(column.caveats) for column in columns]
    try:
        pins = rigid.check_pins(comm, cells, bodies, supports.pins, shift)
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
        caveats=(of_model + caveats[0], *caveats[1:]),
        notes=(
            *touching,
            *faceted_note(simplices),
            *description.increment_note(space, a, L, u),
            *description.periodic_note(loose),
        ),
        description=(
            ("bodies", description.of_bodies(num_bodies, loose, bool(on_springs.count))),
            ("supports", description.of_supports(simplices, cells, sprung)),
            ("exact data", description.of_data(space, a, L, goals, bcs, u)),
        ),
        free_bodies=bodies,
        is_split=simplices.per_parent > 1,
        weights=weights,
        simplices=simplices,
        pins=pins,
        solution=u,
        varying=varying,
    )


def goal_names(count: int) -> list[str]:
    """What messages call that many goals."""
    return ["the goal"] if count == 1 else [f"goal {k + 1}" for k in range(count)]


def _with_shapes(simplices: Simplices, cells: Cells, formulas: Formulas) -> Cells:
    """The cells with their bends, and with the loads that are projected on each mesh."""
    if simplices.comm.allreduce(bool(simplices.offset.any()), MPI.LOR):
        steepness = np.abs(simplices.geometry.inverse).sum(axis=(1, 2))
        cells = replace(cells, offset=simplices.offset * steepness)
    if simplices.pieces.bend.shape[1]:
        cells = replace(cells, bend=simplices.pieces.bend)
    whole = Lineage.identity(len(cells), cells.dim)
    smooth = None if formulas.is_empty else formulas
    return replace(cells, smooth=smooth, root=whole.parent, within=whole.corners.copy())
