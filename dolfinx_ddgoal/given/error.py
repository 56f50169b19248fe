"""Bounds on θ = T − T_h, where the solid was solved with T_h. Everything here is collective."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.bounds.poincare import poincare_constants
from dolfinx_ddgoal.bounds.stopping import solve_and_certify
from dolfinx_ddgoal.bounds.work import load_work
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein
from dolfinx_ddgoal.given.problems import GivenProblem, about, as_read
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.reader import Model
from dolfinx_ddgoal.reader.loads.functionals import Functional
from dolfinx_ddgoal.reader.loads.smooth import Formulas
from dolfinx_ddgoal.reader.materials.grading import is_sharp
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.runtime.timing import stage


@dataclass(frozen=True)
class Work:
    """A linear functional of θ lies within `radius` of `centre`.

    Attributes:
        round_off: the part of the radius that no refinement removes.
        column: its adjoint problem's, in the given problem's certificate.
    """

    centre: float
    radius: float
    round_off: float
    column: int
    caveats: tuple[str, ...]


def energy_error(certificate: Certificate, column: int) -> float:
    """A bound on the distance in energy from a column's u_D to the exact field."""
    extra = certificate.error_round_off[column] + certificate.error_truncation[column]
    return certificate.errors[column].total + float(extra)


def softest(certificate: Certificate) -> Floats:
    """`(cells, strains, strains)` at least H⁻¹, all over each cell."""
    material = certificate.stress.mesh.integrals.material
    compliance = material.compliance.copy()
    if (graded := material.graded) is not None:
        compliance[graded.rows] /= graded.low[:, None, None]
    return compliance


class GivenError:
    """One certified solve of a given problem, on the cells that the solid was solved on.

    Args:
        values: T_h, `(simplices, nodes, 1)`.
        functionals: those of θ that are wanted.
        weights: for each norm of θ that is wanted, bounds on its weight, and on the mean of what
            slivers add to that: `(simplices,)` each.

    Attributes:
        works, norms: by the keys of `functionals` and `weights`.
        caveats: those of the problem itself.
    """

    def __init__(
        self,
        given: GivenProblem,
        simplices: Simplices,
        degree: int,
        values: Floats,
        functionals: Mapping[Hashable, Functional],
        weights: Mapping[Hashable, tuple[Floats, Floats]],
        checkpoint: Callable[[], None],
    ) -> None:
        self.T, comm, dim = given.T, simplices.comm, simplices.dim
        with stage("read"):
            model = _with_goals(given.on(simplices), list(functionals.values()), given.T.name)
        guess = np.zeros((*values.shape[:2], len(model.cells.loads), 1))
        guess[:, :, 0] = values
        self.model = model = replace(model, cells=replace(model.cells, guess=guess))
        layout = given.layout(model, max(degree, polynomials.degree_of(dim, values.shape[1])))
        with stage("decompose"):
            subdomains = Subdomains(layout, ())
        self.outcome = solve_and_certify(subdomains, given.options, model.cases, checkpoint)
        self.cells, certificate = layout.mesh.cells, self.outcome.certificate
        del subdomains

        assert self.cells.guess is not None
        before = polynomials.elevate(self.cells.guess[:, :, 0], dim, layout.degree)
        change, mesh = certificate.u - before.swapaxes(1, 2), certificate.stress.mesh
        self.caveats = self._said(model.caveats[0] + certificate.failed_checks(0))
        self.works: dict[Hashable, Work] = {}
        for column, key in enumerate(functionals, 1):
            moved = total(comm, load_work(mesh.cells.loads[column], mesh.geometry, change[:, None]))
            lower, upper = np.subtract(certificate.interval(column), certificate.fe_value[column])
            # The work on T_h is rounded and truncated as that on the new solution is.
            rounding = float(certificate.round_off[column])
            self.works[key] = Work(
                float((lower + upper) / 2 + moved[0]),
                float(upper - lower) / 2 + rounding,
                2 * rounding,
                column,
                self._said(model.caveats[column] + certificate.failed_checks(column)),
            )
        self.norms: dict[Hashable, float] = {}
        if weights:
            with stage("bound"), about(given.T):
                apart = as_read(simplices, self.cells, change[:, 0])
                found = self._norms(apart, np.stack([*weights.values()], axis=2), given)
            self.norms = dict(zip(weights, found.tolist(), strict=True))

    def write(self) -> None:
        """Interpolate the last solution into the user's Function."""
        self.model.write(self.cells, self.outcome.certificate.u.transpose(0, 2, 1), self.T)

    def _said(self, caveats: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"In the problem given for {self.T.name!r}: {own}" for own in caveats)

    def _norms(self, change: Floats, weights: Floats, given: GivenProblem) -> Floats:
        """The new solution's error by Poincaré's inequality, and its distance `change` from T_h."""
        model, certificate = self.model, self.outcome.certificate
        simplices, comm, (weights, in_slivers) = model.simplices, model.comm, weights
        maps, error = simplices.pieces.maps, energy_error(certificate, 0)
        radius = None if simplices.axis is None else simplices.nodal_radius
        constants = poincare_constants(
            simplices.facets,
            maps,
            radius,
            as_read(simplices, self.cells, softest(certificate)),
            *_ties(model),
            weights,
            given.options.petsc_options_prefix + "poincare_",
        )
        degree = polynomials.degree_of(maps.dim, change.shape[1])
        volume = bernstein(maps.nodal_density, maps.dim).max(axis=1)
        volume *= 1.0 if radius is None else bernstein(radius, 2).max(axis=1)
        squares = np.sum(change @ polynomials.mass(maps.dim, degree, degree) * change, axis=1)
        apart, slivers = np.sqrt(total(comm, [volume * squares @ weights, volume @ in_slivers]))
        largest = comm.allreduce(float(np.abs(change).max(initial=0.0)), MPI.MAX)
        largest += certificate.stress.mesh.integrals.flexibility(comm) * error
        return constants * error + apart + slivers * largest


def _with_goals(model: Model, goals: Sequence[Functional], name: str) -> Model:
    cells = model.cells
    own = cells.smooth.terms[0] if isinstance(cells.smooth, Formulas) else ()
    subjects = ["the load", *[f"the part of {name!r} in a goal"] * len(goals)]
    formulas = Formulas(model.simplices, [own, *(goal.terms for goal in goals)], subjects)
    loads = (*cells.loads, *(goal.load for goal in goals))
    return replace(
        model,
        cells=replace(cells, loads=loads, smooth=None if formulas.is_empty else formulas),
        constants=(0.0,) * len(goals),
        by_load=(np.zeros((2, 1)),) * len(goals),
        caveats=(*model.caveats, *(goal.caveats for goal in goals)),
    )


def _ties(model: Model) -> tuple[Floats, Floats]:
    """The supports and the least springs, as `poincare_constants` takes them."""
    simplices, springs, cells = model.simplices, model.varying.spring_terms, model.cells
    on_sides, in_cells = np.zeros(simplices.vertices.shape), np.zeros(len(simplices))
    for found, terms in (on_sides.ravel(), springs.on_sides), (in_cells, springs.on_cells):
        for term in (own for own in terms if own.matrix.entries):
            spectrum = term.matrix.spectrum(np.arange(len(term.rows)), is_sharp)
            least = np.fmax(spectrum.low - spectrum.truncation, 0.0)
            found[term.rows] += least * simplices.sizes(term.rows, found is not in_cells)
    on_sides[cells.fixed[..., 0]] = np.inf
    is_tied = on_sides.any(axis=1) | (in_cells > 0)
    if not total(
        model.comm, np.bincount(cells.body[is_tied], minlength=model.frame.num_bodies)
    ).all():
        raise UnsupportedError(
            "A body has no Dirichlet condition, and no Robin coefficient that is positive all over "
            "some facet. Give it one of these, or start from a finer mesh."
        )
    return on_sides, in_cells
