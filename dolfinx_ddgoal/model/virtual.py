"""What the goal helpers need to know of a model: sizes of regions, and virtual displacements."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import Bools, Floats
from dolfinx_ddgoal.core.parallel import total
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.model import forms, functions, loads, pullback, regions
from dolfinx_ddgoal.model.ghosts import Ghosts
from dolfinx_ddgoal.model.simplices import read_mesh
from dolfinx_ddgoal.model.supports import read_supports


def measure_of(mesh: Mesh, region: ufl.Measure) -> float:
    """The volume, area or length of a region, with nothing to compile. Collective."""
    simplices = read_mesh(mesh)
    weights = regions.weights(simplices, region, "the goal")
    sizes = simplices.geometry.volume if weights.ndim == 1 else simplices.geometry.areas
    curved = simplices.pieces.is_curved.reshape(-1, *[1] * (weights.ndim - 1))
    size = float(np.sum(weights * sizes * ~curved))
    if len(rows := np.flatnonzero(weights * curved)):
        part = forms.Part(
            region.integral_type(), rows, weights.ravel()[rows], {}, False, None, True
        )
        size += pullback.measure_of(simplices, part)
    size = float(total(mesh.comm, size))
    if size == 0:
        raise InputError("The region of the goal is empty. Choose one that the mesh has.")
    return size


def virtual_work(
    a: Any, L: Any, u: fem.Function, bcs: Any, support: ufl.Measure, direction: Floats
) -> ufl.Form:
    """a(u, w) − L(w), for a w that moves one support along `direction`. Collective."""
    space = forms.trial_space(a)
    if u.ufl_shape != tuple(space.value_shape):
        raise InputError(
            f"The Function '{u.name}' is not shaped like the solution. Pass the one given as `u=`."
        )
    loads.check_load(L, space)
    w = _lifting(space, bcs, support, direction)
    test, trial = a.arguments()
    # Each form lends its tags to its own bare measures only.
    work = ufl.replace(ufl.Form(forms.with_tags(a.integrals())), {test: w, trial: u})
    if not forms.arguments_of(L, loads.LOAD):
        return work
    # A load that is written with `u` means its values when `solve` is called, not the solution.
    views = loads.views_of(u, L.coefficients(), space.mesh.comm)
    data = {f: loads.PresentValues(f.function_space, f.x, name=f.name) for f in views}
    load = ufl.Form(forms.with_tags(L.integrals()))
    return work - ufl.replace(load, dict.fromkeys(L.arguments(), w) | data)


def _lifting(
    space: fem.FunctionSpace, bcs: Any, support: ufl.Measure, direction: Floats
) -> fem.Function:
    """A field that is `direction` on a support, and that the other supports allow."""
    simplices = read_mesh(space.mesh)
    comm, dim = simplices.comm, simplices.dim
    if support.integral_type() == "cell":
        raise InputError("A support is made of facets. Pass ds(tag) or dS(tag), not dx.")
    chosen = regions.weights(simplices, support, "the reaction") > 0
    chosen |= simplices.facets.across(chosen)
    moved = direction[:dim] != 0
    unloaded = np.zeros((*chosen.shape, len(moved)), dtype=bool)
    fixed = read_supports(simplices, space, bcs, unloaded, []).fixed[..., moved].any(axis=2)
    if not total(comm, np.count_nonzero(fixed & chosen)):
        raise InputError(
            "No condition holds the facets of the reaction in that direction. Check the tag, the "
            "direction and `bcs`."
        )

    linear = fem.functionspace(space.mesh, ("Lagrange", 1, tuple(space.value_shape)))
    ghosts = Ghosts(comm, linear.dofmap.index_map)
    dofs = linear.dofmap.list[simplices.parent[:, None], simplices.pieces.corner]

    def vertices_of(sides: Bools) -> Bools:
        marks = np.zeros(ghosts.size, dtype=bool)
        marks[dofs[:, polynomials.facet_vertices(dim)][sides]] = True
        return ghosts.combined(marks, np.logical_or)

    own, others = vertices_of(fixed & chosen), vertices_of(fixed & ~chosen)
    if total(comm, np.count_nonzero(own & others)):
        raise UnsupportedError(
            "The support of the reaction touches another that holds the same direction, so the "
            "energy does not bound its share of the force. Take the reaction on both together."
        )
    # Only its values on the supports matter, so it may be linear where dolfinx's is not.
    w = functions.LinearOnSimplices(linear, name="virtual displacement")
    # A lone support balances the whole load, which a translation of the body shows exactly.
    where = own if total(comm, np.count_nonzero(others)) else slice(None)
    w.x.array.reshape(-1, len(direction))[where] = direction
    return w
