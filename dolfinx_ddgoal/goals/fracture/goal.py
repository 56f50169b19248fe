"""The stress intensity at the tip of a crack."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.goals.arguments import as_point
from dolfinx_ddgoal.goals.fracture.discs import Disc, clear_disc
from dolfinx_ddgoal.goals.fracture.ring import smooth_terms, with_ring
from dolfinx_ddgoal.goals.fracture.tips import Tip, find_tip
from dolfinx_ddgoal.goals.protocol import Goal, LinearGoal
from dolfinx_ddgoal.mesh.refinement import refine
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.reader import Model, messages
from dolfinx_ddgoal.reader.ufl.forms import trial_space


def stress_intensity(a: ufl.Form, tip: Sequence[float], *, mode: int = 1) -> Goal:
    """K_I or K_II at the tip of a straight crack, in plane stress or plane strain. Collective.

    Let x point the way that the crack would grow, and y a quarter turn anticlockwise from it. At
    the distance r ahead of the tip, √(2πr) σ_yy tends to K_I, and √(2πr) σ_xy to K_II. The stress
    is the one in `a`, so a thickness that multiplies `a` multiplies K too.

    `solve` finds the crack's direction and the material, and refines around the tip if need be.

    Args:
        a: the bilinear form. The material around the tip must be constant and isotropic.
        tip: the vertex where the two faces meet. In a symmetric half model, the one where the
            free face meets the line whose normal displacement is fixed.
        mode: 1 for opening, 2 for sliding.

    Raises:
        InputError: here or from `solve`, if there is no crack tip at that point.
        UnsupportedError: likewise, if the problem is not plane elasticity, or if a support, a
            curved cell, another material or a load with a kink reaches the tip.

    Example:
        case = ddg.gallery.edge_crack()
        goal = ddg.goals.stress_intensity(case.a, (0.5, 0))
        print(ddg.solve(case.a, case.L, goal))
    """
    space = trial_space(a)
    if space.mesh.topology.dim != 2 or space.dofmap.index_map_bs < 2:
        raise UnsupportedError(
            "The stress intensity is supported only in plane elasticity. For a solid or a scalar "
            "unknown, take the difference of the means over the crack's two faces."
        )
    if (x := as_point(tip)) is None:
        raise InputError(f"The tip is {tip!r}. Pass its 2 coordinates, such as (0.5, 0).")
    if isinstance(mode, bool) or not isinstance(mode, int | np.integer) or mode not in (1, 2):
        raise InputError(f"mode={mode!r} is not valid. Pass 1 for opening, or 2 for sliding.")
    # The column is read as zero, and filled once the model is known.
    empty = fem.Constant(space.mesh, 0.0) * ufl.TestFunction(space)[0] * ufl.dx
    return StressIntensity(empty, (float(x[0]), float(x[1])), int(mode))


@dataclass(frozen=True, eq=False, repr=False)
class StressIntensity(LinearGoal):
    """What `stress_intensity` returns."""

    point: tuple[float, float]
    mode: int
    _found: tuple[Tip, Disc] | None = None

    def __repr__(self) -> str:
        return f"<K_{'I' * self.mode} at {messages.point(self.point)}>"

    def prepare(self, model: Model, columns: range) -> tuple[Model, Goal]:
        """Find the tip and the room around it, and put the goal's load on a ring there."""
        if model.problem.given is not None:
            raise UnsupportedError(
                "The stress intensity does not work with given=. Solve for the temperature first, "
                "and leave given= out: its values then count as exact."
            )
        comm, cells = model.comm, model.cells
        if model.axis is not None:
            raise UnsupportedError(
                "The stress intensity is certified only in the plane, and the model is "
                "axisymmetric. Take the opening of the crack, with `ddg.goals.mean_displacement`."
            )
        facets = Facets(comm, cells.vertices)
        tip = find_tip(comm, cells, ~facets.inner, complex(*self.point), complex(*model.shift[:2]))
        if tip.half and self.mode == 2:
            raise InputError(
                f"The crack at {tip.named()} lies on a line of symmetry, so K_II is zero. If the "
                "load is not symmetric, mesh both sides of the crack."
            )
        is_plain = model.varying.is_plain(cells)
        crowded = ~is_plain & (tip.seen(cells.x) == 0).any(axis=1)
        if comm.allreduce(bool(crowded.any()), MPI.LOR):
            # A spring may be on a cell's far side, which its children at the tip do not have.
            cells = refine(comm, cells, crowded)[0]
            model, facets = replace(model, cells=cells), Facets(comm, cells.vertices)
            is_plain = model.varying.is_plain(cells)
        terms = [own for load in cells.columns.loads for own in smooth_terms(cells.smooth, load)]
        has_kinks = any(own.switches for term in terms for own in term.formulas.values())
        disc = clear_disc(comm, cells, facets, tip, is_plain, has_kinks)
        return with_ring(model, columns[0], tip, disc, self.mode), replace(self, _found=(tip, disc))

    def describe(self, lower: float, upper: float) -> tuple[tuple[str, str], ...]:
        """The crack and the material, as they were found."""
        assert self._found is not None
        tip, disc = self._found
        angle = round(float(np.degrees(np.angle(tip.ahead))), 6) + 0.0
        crack = f"a crack that points at {angle:.9g}° from the x axis"
        crack += ", in the body and its mirror image" if tip.half else ""
        return (
            ("goal", f"K_{'I' * self.mode} at the tip {tip.named()} of {crack}"),
            (
                "ring",
                f"within {disc.radius:.4g} of the tip, as far as {disc.limit}; "
                f"μ = {disc.shear:.6g} and κ = {disc.kappa:.6g} there",
            ),
        )
