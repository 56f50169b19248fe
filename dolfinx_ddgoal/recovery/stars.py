"""The strict recovery: one problem per star of cells, then sweeps while they pay."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import Floats, Ints, ranges, ratio
from dolfinx_ddgoal.core.geometry import num_rigid_modes, rigid_modes
from dolfinx_ddgoal.core.parallel import total
from dolfinx_ddgoal.recovery.cell_problems import CellProblems, StrictStress, flexibilities
from dolfinx_ddgoal.recovery.halo import Halo
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.sources import Moments
from dolfinx_ddgoal.recovery.star_kernel import relax_stars

# Numbers in the cell matrices that are held at once.
_MATRIX_BUDGET = {2: 2**20, 3: 2**24}
_MAX_SWEEPS = int(os.environ.get("SW", 40))
_WORTHWHILE_GAIN = float(os.environ.get("GAIN", 0.02))


@dataclass(frozen=True)
class _Batch:
    """Stars as `relax_stars` takes them, and the cells whose matrices they need."""

    starts: Ints
    corners: Ints
    slots: Ints
    cells: Ints


class StarRecovery:
    """Finds tractions between the cells that put each in equilibrium. Everything is collective."""

    def __init__(self, problems: CellProblems, checkpoint: Callable[[], None]) -> None:
        self._problems, self._checkpoint = problems, checkpoint
        self._mesh = mesh = problems.mesh
        self._halo = halo = Halo(mesh)
        self._x, self._fixed = halo.extend(mesh.cells.x), halo.extend(mesh.cells.fixed)
        self._metric, self._pull = (
            halo.extend(problems.maps.metric),
            halo.extend(problems.maps.pull),
        )
        self._phases = [self._batches(stars) for stars in halo.phases]
        self._hats = Moments(mesh.cells.dim, 1).of_traction(np.eye(mesh.cells.dim))

    def __call__(self, sources: Floats, energy: Floats, gradient: Floats) -> StrictStress:
        """The stress for the sources of `GluedMesh.unbalanced`, given their `CellProblems.energy`.

        The arrays are overwritten.
        """
        mesh, halo, own = self._mesh, self._halo, len(sources)
        start = gradient.copy()
        gradient = halo.extend(gradient)
        tractions = np.zeros(gradient.shape)
        unknowns = gradient.shape[2]
        largest = max((len(b.cells) for batches in self._phases for b in batches), default=0)
        matrices = np.empty((largest, unknowns, unknowns))
        imbalance = halo.extend(vertex_imbalance(mesh, sources))

        def error() -> Floats:
            change = _products(tractions[:own], start) + _products(tractions[:own], gradient[:own])
            return np.sqrt(np.maximum(total(mesh.comm, energy + change), 0.0))

        self._sweep(matrices, imbalance, tractions, gradient)
        before, previous = error(), None
        self.errors = [before]
        for _ in range(_MAX_SWEEPS):
            step = (-tractions, -gradient)
            self._sweep(matrices, imbalance[:0], tractions, gradient)
            step[0].__iadd__(tractions)
            step[1].__iadd__(gradient)
            previous = self._accelerate(
                [step] if previous is None else [step, previous], tractions, gradient
            )
            after = error()
            self.errors.append(after)
            if np.all(after >= (1 - _WORTHWHILE_GAIN) * before):
                break
            before = after
        if os.environ.get("SHOW"):
            print(np.array(self.errors).T)

        cells = mesh.cells
        moments = Moments(cells.dim, mesh.degree).per_facet
        found = tractions[:own].reshape(
            *sources.shape[:2], cells.dim + 1, cells.num_components, moments
        )
        mesh.moments.on_facets(sources)[..., :moments] += found.transpose(0, 2, 1, 3, 4)
        return StrictStress(self._problems, sources)

    def _sweep(
        self, matrices: Floats, imbalance: Floats, tractions: Floats, gradient: Floats
    ) -> None:
        halo, dim = self._halo, self._mesh.cells.dim
        self._checkpoint()
        for batches in self._phases:
            before = halo.snapshot(tractions), halo.snapshot(gradient)
            for batch in batches:
                metric, pull = self._metric[batch.cells], self._pull[batch.cells]
                flexibilities(self._problems.reference, dim, metric, pull, matrices[: len(pull)])
                relax_stars(
                    batch.starts,
                    batch.corners,
                    batch.slots,
                    matrices,
                    halo.opposite,
                    self._fixed,
                    self._x,
                    self._hats,
                    imbalance,
                    tractions,
                    gradient,
                    float(os.environ.get("OMEGA", 1.0)),
                )
            halo.merge(tractions, before[0])
            halo.merge(gradient, before[1])

    def _accelerate(
        self, steps: list[tuple[Floats, Floats]], tractions: Floats, gradient: Floats
    ) -> tuple[Floats, Floats]:
        """Move to the least energy along the last steps, which are self-equilibrated.

        Each step is a change of the tractions and of the gradient. Returns the whole last step.
        """
        own = len(self._mesh.cells)
        targets = [effect for _, effect in steps] + [gradient]
        products = [[_products(step[:own], other[:own]) for other in targets] for step, _ in steps]
        system = total(self._mesh.comm, products).transpose(2, 0, 1)
        scale = ratio(np.ones(1), np.sqrt(np.abs(np.einsum("kii->ki", system[..., :-1]))))
        inverse = np.linalg.pinv(system[..., :-1] * scale[:, :, None] * scale[:, None], rcond=1e-6)
        lengths = -scale * np.einsum("kij,kj->ki", inverse, scale * system[..., -1])
        # A long step would magnify the round-off in its own equilibrium.
        lengths[np.abs(lengths).max(axis=1) > 10] = 0.0
        for kind, state in enumerate((tractions, gradient)):
            move = sum(lengths[:, i, None] * step[kind] for i, step in enumerate(steps))
            state += move
            steps[0][kind].__iadd__(move)
        return steps[0]

    def _batches(self, stars: Ints) -> list[_Batch]:
        halo, dim = self._halo, self._mesh.cells.dim
        sizes = np.diff(halo.starts)[stars]
        cells = _MATRIX_BUDGET[dim] // len(self._problems.reference.tractions) ** 2
        # In a compact batch, a cell belongs to about two of the stars.
        limits = np.arange(2 * cells, sizes.sum(), 2 * cells)
        batches = []
        for run in np.split(np.arange(len(stars)), np.searchsorted(np.cumsum(sizes), limits)):
            if len(run):
                corners = halo.corners[ranges(halo.starts[stars[run]], sizes[run])]
                needed, slots = np.unique(corners // (dim + 1), return_inverse=True)
                starts = np.concatenate([[0], np.cumsum(sizes[run])])
                batches.append(_Batch(starts, corners, slots, needed))
        return batches


def vertex_imbalance(mesh: GluedMesh, sources: Floats) -> Floats:
    """Split each cell's unbalanced force and moment among its vertices' stars.

    Vertex i takes the work of the sources on φ_i ρ, for each rigid mode ρ about that vertex. Over a
    star this sums to zero, by finite element equilibrium. At degree 1 the space lacks φ_i times a
    rotation, and its interpolant, zero, stands in; the moments dropped cancel within the cell.

    Returns:
        `(cells, dim + 1, columns, rigid modes)`.
    """
    cells, dim, width = mesh.cells, mesh.cells.dim, mesh.cells.num_components
    hats = polynomials.nodes(dim, 2)
    table = np.einsum("mn,ni,nj->mij", mesh.moments.work(2), hats, hats)
    imbalance = np.empty((len(cells), dim + 1, sources.shape[1], num_rigid_modes(dim, width)))
    for part in mesh.chunks(mesh.moments.degree):
        work = np.tensordot(sources[part], table, 1).transpose(0, 3, 1, 4, 2)
        arms = cells.x[part, None, :] - cells.x[part, :, None]
        arms *= (mesh.solution_degrees[part] > int(os.environ.get("PT", 1)))[:, None, None, None]
        modes = rigid_modes(arms, width).reshape(len(arms), dim + 1, (dim + 1) * width, -1)
        imbalance[part] = work.reshape(*work.shape[:3], -1) @ modes
    return imbalance


def _products(left: Floats, right: Floats) -> Floats:
    return np.einsum("cku,cku->k", left, right)
