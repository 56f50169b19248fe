"""The strict recovery: one problem per star of cells, then sweeps where and while they pay."""

from collections.abc import Callable

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, chunks, ratio
from dolfinx_ddgoal.kernels.compiled import stacked
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.shares import largest_share
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.stars.sweeps import Region, Stars
from dolfinx_ddgoal.recovery.stress_space.cell_problems import CellProblems, StrictStress

# Shares of each column's squared error that may lie in stars which are only balanced, and in
# stars that the sweeps pass over. They cost sharpness, never equilibrium.
_UNMINIMISED, _UNSWEPT = 1e-3, 0.03
_MAX_SWEEPS = 200
# The least fall of the error that pays for another sweep, and what a sweep of all cells adds to it.
_WORTHWHILE_GAIN, _GAIN_FOR_ALL_CELLS = 0.02, 0.03
# A sweep of more cells than this is first tried on one run of stars in so many, of this length.
_MANY_CELLS, _ONE_IN, _RUN = 2000, 16, 4
# A sample says nothing of slivers, whose error falls slowly. They may hold this share of it.
_IN_SLIVERS = 0.1

# A change of the tractions, and the change of the gradient that it makes.
_Step = tuple[Floats, Floats]


class StarRecovery:
    """Finds tractions between the cells that put each in equilibrium. Everything is collective."""

    def __init__(self, problems: CellProblems, checkpoint: Callable[[], None]) -> None:
        self._problems, self._mesh = problems, problems.mesh
        self._stars = Stars(problems, checkpoint)

    def __call__(
        self, sources: Floats, imbalance: Floats, energy: Floats, gradient: Floats
    ) -> StrictStress:
        """The stress for the sources of `GluedMesh.unbalanced`, given their `CellProblems.energy`.

        `imbalance` is their `vertex_imbalance`. The other arrays are overwritten.
        """
        mesh, stars = self._mesh, self._stars
        imbalance = stars.halo.extend(imbalance)
        holding = self._holding(self._problems.discounted(energy), _UNMINIMISED)
        chosen = stars.touching(holding | self._holding(energy, _UNMINIMISED))
        # Choosing pays only if it leaves out a good part of the stars.
        if mesh.comm.allreduce(int(np.sum(~chosen)) * 4 - len(chosen)) > 0:
            self._add(sources, stars.balance(~chosen, imbalance), mesh.degree)
            energy, gradient = self._problems.energy(sources)
        else:
            chosen[:] = True
        # In a solid, a first pass of lower degree costs a third, and one sweep makes up for it.
        if mesh.cells.num_components == 3 and mesh.degree > 1:
            # A curved support may resist a rotation only by its highest moments.
            is_bent = mesh.cells.is_curved & mesh.cells.is_supported.any(axis=1)
            if (sides := mesh.integrals.sliding) is not None:
                is_bent[sides.cell[sides.is_turning]] = True
            lower = chosen & ~stars.touching(is_bent)
            stars.vary(mesh.degree - 1)
            found = self._first_pass(
                lower, self._up_to(mesh.degree - 1, gradient), energy, imbalance
            )
            self._add(sources, found[0], mesh.degree - 1)
            del found
            stars.vary(mesh.degree)
            chosen, (energy, gradient) = chosen & ~lower, self._problems.energy(sources)
        tractions, gradient = self._first_pass(chosen, gradient, energy, imbalance)
        self._improve(tractions, gradient, energy)
        self._add(sources, tractions, mesh.degree)
        stars.vary(mesh.degree)  # which frees the cells' matrices
        return StrictStress(self._problems, sources)

    def _first_pass(
        self, chosen: Bools, gradient: Floats, energy: Floats, imbalance: Floats
    ) -> _Step:
        """Tractions that balance the chosen stars, and the gradient there, both with ghosts."""
        stars, gradient = self._stars, self._stars.halo.extend(gradient)
        tractions, region = np.zeros(gradient.shape), stars.region(chosen)
        self._account(region, stars.sweep(region, tractions, gradient, imbalance), gradient, energy)
        return tractions, gradient

    def _up_to(self, degree: int, values: Floats) -> Floats:
        """Of `(cells, columns, unknowns)`, the tractions' moments up to a degree."""
        cells = self._mesh.cells
        groups = (cells.dim + 1) * cells.num_components
        kept = polynomials.count(cells.dim - 1, degree)
        by_group = values.reshape(*values.shape[:2], groups, values.shape[2] // groups)
        return by_group[..., :kept].reshape(*values.shape[:2], groups * kept)

    def _improve(self, tractions: Floats, gradient: Floats, energy: Floats) -> None:
        """Sweep over the stars that hold the error, until it stops falling."""
        comm, stars = self._mesh.comm, self._stars
        is_stale, last = True, list[_Step]()
        whole, elsewhere = total(
            comm, [e.sum(axis=0) for e in (energy, self._problems.discounted(energy))]
        )
        is_spread = np.all(elsewhere >= (1 - _IN_SLIVERS) * whole)
        for _ in range(_MAX_SWEEPS):
            if is_stale:
                holding = self._holding(energy, _UNSWEPT)
                chosen = stars.touching(holding)
                region, last = stars.region(chosen), []
            before = total(comm, energy.sum(axis=0))
            step = stars.sweep(region, tractions, gradient)
            last = [self._accelerate(region, [step, *last], tractions, gradient)]
            self._account(region, last[0], gradient, energy)
            after, outside = total(comm, [energy.sum(axis=0), ~holding @ energy])
            if _gain(before, after) <= _WORTHWHILE_GAIN:
                return
            is_stale = bool(np.any(outside > 3 * _UNSWEPT * after))
            if is_stale:
                chosen = stars.touching(self._holding(energy, _UNSWEPT))
            swept, cells = total(comm, [region.num_own, len(energy)])
            if is_spread and swept > max(_MANY_CELLS, cells / 4):
                expected = self._trial(chosen, tractions, gradient, energy)
                if expected <= _WORTHWHILE_GAIN + _GAIN_FOR_ALL_CELLS * swept / cells:
                    return

    def _trial(self, chosen: Bools, tractions: Floats, gradient: Floats, energy: Floats) -> float:
        """Sweep a sample of the chosen stars, and return the gain to be expected from them all."""
        comm, stars = self._mesh.comm, self._stars
        before = total(comm, energy.sum(axis=0))
        region = stars.region(chosen & (np.cumsum(chosen) // _RUN % _ONE_IN == 0))
        self._account(region, stars.sweep(region, tractions, gradient), gradient, energy)
        return _ONE_IN * _gain(before, total(comm, energy.sum(axis=0)))

    def _holding(self, energy: Floats, left_out: float) -> Bools:
        """The fewest cells that hold all but that share of every column's energy."""
        sums = total(self._mesh.comm, energy.sum(axis=0))
        fraction = 1 - left_out / max(1, int(np.count_nonzero(sums)))
        return largest_share(self._mesh.comm, ratio(energy, sums).sum(axis=1), fraction)

    def _accelerate(
        self, region: Region, steps: list[_Step], tractions: Floats, gradient: Floats
    ) -> _Step:
        """Move on to the least energy along the last steps, and return the whole newest step."""
        own = region.num_own
        targets = [effect for _, effect in steps] + [gradient[region.rows]]
        products = [
            [np.einsum("cku,cku->k", step[:own], other[:own]) for other in targets]
            for step, _ in steps
        ]
        system = total(self._mesh.comm, products).transpose(2, 0, 1)
        scale = ratio(np.ones(1), np.sqrt(np.abs(np.einsum("kii->ki", system[..., :-1]))))
        inverse = np.linalg.pinv(system[..., :-1] * scale[:, :, None] * scale[:, None], rcond=1e-6)
        lengths = -scale * np.einsum("kij,kj->ki", inverse, scale * system[..., -1])
        # The steps are self-equilibrated, but a long one would magnify their round-off.
        lengths[np.abs(lengths).max(axis=1) > 10] = 0.0
        for kind, (state, newest) in enumerate(zip((tractions, gradient), steps[0], strict=True)):
            move = sum(lengths[:, i, None] * step[kind] for i, step in enumerate(steps))
            state[region.rows] += move
            newest += move
        return steps[0]

    @staticmethod
    def _account(region: Region, step: _Step, gradient: Floats, energy: Floats) -> None:
        """Bring each cell's energy up to date with a step that has been taken."""
        own = region.rows[: region.num_own]
        change, effect = (part[: len(own)] for part in step)
        energy[own] = np.abs(
            energy[own] + np.einsum("cku,cku->ck", change, 2 * gradient[own] - effect)
        )

    def _add(self, sources: Floats, tractions: Floats, degree: int) -> None:
        mesh = self._mesh
        moments = polynomials.count(mesh.cells.dim - 1, degree)
        found = tractions[: len(sources)].reshape(
            *sources.shape[:2], mesh.cells.dim + 1, mesh.cells.num_components, moments
        )
        mesh.moments.on_facets(sources)[..., :moments] += found.transpose(0, 2, 1, 3, 4)


def _gain(before: Floats, after: Floats) -> float:
    """By what share the error has fallen, in the column where it fell most."""
    return float(1 - np.sqrt(ratio(after, before)[before > 0].min(initial=1.0)))


def vertex_imbalance(mesh: GluedMesh, sources: Floats) -> Floats:
    """Split each cell's unbalanced force and moment among its vertices' stars.

    Vertex i takes the work of the sources on the interpolant of φ_i ρ, for each rigid mode ρ about
    that vertex. Over a star this sums to zero, by finite element equilibrium, and over a cell's
    vertices to the work on ρ. At degree 1 the interpolant of φ_i times a rotation is zero.

    Returns:
        `(cells, dim + 1, columns, rigid modes)`.
    """
    cells, dim, physics = mesh.cells, mesh.cells.dim, mesh.cells.physics
    imbalance = np.empty((len(cells), dim + 1, sources.shape[1], physics.num_rigid_modes))
    local, degrees = mesh.integrals.maps.local, mesh.solution_degrees
    for degree in np.unique(degrees).tolist():
        own = min(degree, 2) if cells.order == 1 else degree
        nodes = polynomials.nodes(dim, own)
        shapes = polynomials.lagrange(cells.order, nodes)
        table = np.einsum("mn,ni,nj->mij", mesh.moments.work(own), nodes, shapes)
        alike = np.flatnonzero(degrees == degree)
        for part in chunks(len(alike), sources[:1].size + table[0].size * dim**2, 2**17):
            rows = alike[part]
            work = np.tensordot(sources[rows], table, 1).transpose(0, 3, 1, 4, 2)
            modes = physics.rigid_modes(local[rows, None, :] - local[rows, : dim + 1, None])
            modes = modes.reshape(len(rows) * (dim + 1), -1, modes.shape[-1])
            found = stacked(work.reshape(len(modes), -1, modes.shape[1]), modes)
            imbalance[rows] = found.reshape(len(rows), *imbalance.shape[1:])
    return imbalance
