"""One pass of the compiled star problems over some of a mesh's stars, in step across ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, ranges
from dolfinx_ddgoal.recovery.sliding import projectors
from dolfinx_ddgoal.recovery.stars.halo import Halo
from dolfinx_ddgoal.recovery.stars.kernel import balance_stars, relax_stars
from dolfinx_ddgoal.recovery.stress_space.cell_problems import CellProblems, flexibilities
from dolfinx_ddgoal.recovery.stress_space.reference import reference_stresses
from dolfinx_ddgoal.recovery.stress_space.sources import Moments

# Numbers in the cell matrices that are held at once.
_MATRIX_BUDGET = {2: 2**20, 3: 3 * 2**22}


@dataclass(frozen=True)
class _Batch:
    """Stars as `relax_stars` takes them, the cells they need, and each corner's place there."""

    starts: Ints
    corners: Ints
    places: Ints
    cells: Ints


@dataclass(frozen=True)
class Region:
    """Some stars, ready to be swept.

    Attributes:
        rows: the cells that a sweep on any rank can change: `num_own` of this rank, then ghosts.
    """

    phases: list[list[_Batch]]
    rows: Ints
    num_own: int


class Stars:
    """The stars that this rank solves. Arrays have rows for ghosts. Everything is collective."""

    def __init__(self, problems: CellProblems, checkpoint: Callable[[], None]) -> None:
        self._problems, self._checkpoint = problems, checkpoint
        self._cells = cells = problems.mesh.cells
        self.halo = halo = Halo(problems.mesh)
        self._metric = halo.extend(problems.maps.metric)
        self._pull = halo.extend(problems.maps.pull)
        x = halo.extend(problems.mesh.integrals.maps.local)
        fixed, slides = halo.extend(cells.fixed), halo.extend(cells.is_sliding)
        self._shapes = halo.opposite, fixed | slides[..., None], x
        self._slide = np.where(slides, np.cumsum(slides).reshape(slides.shape) - 1, -1)
        self._sliding = None
        if (sides := problems.mesh.integrals.sliding) is not None:
            directions = np.zeros((*cells.vertices.shape, *sides.directions.shape[1:]))
            directions[sides.cell, sides.facet] = sides.directions
            self._sliding = halo.extend(directions)[slides], ~fixed[slides]
        self.vary(problems.mesh.degree)

    def vary(self, degree: int) -> None:
        """From now on the unknowns are the tractions up to that degree. Not collective."""
        cells, whole = self._cells, (self._problems.mesh.degree, self._problems.degree)
        self._reference = reference_stresses(cells.physics, *whole, degree)
        self._unknowns = len(self._reference.tractions)
        shape = Moments(cells.dim, min(cells.order, degree))
        hats = shape.work(cells.order)[shape.in_body :].reshape(cells.dim + 1, shape.per_facet, -1)
        allowed = projectors(*self._sliding, degree) if self._sliding else np.zeros((0, 0, 0))
        self._mesh = *self._shapes, np.ascontiguousarray(hats), self._slide, allowed
        self._capacity = _MATRIX_BUDGET[cells.dim] // self._unknowns**2
        self._matrices = np.empty((0, self._unknowns, self._unknowns))
        # The slot of each cell's matrix or -1; and for each slot, its cell and when it was used.
        self._slot = np.full(len(self._pull), -1)
        self._tenant, self._used, self._clock = np.zeros(0, np.int64), np.zeros(0, np.int64), 0

    def touching(self, cells: Bools) -> Bools:
        """For each star, whether it has one of these cells, which are given without ghosts."""
        halo = self.halo
        counts = np.cumsum(halo.extend(cells)[halo.corners // (self._cells.dim + 1)])
        return np.diff(np.concatenate([[0], counts])[halo.starts]) > 0

    def balance(self, chosen: Bools, imbalance: Floats) -> Floats:
        """Tractions that balance the chosen stars, whatever their energy."""
        tractions = np.zeros((len(imbalance), imbalance.shape[2], self._unknowns))
        before = self.halo.snapshot(tractions)
        softness = self.halo.extend(1 / self._cells.stiffness)
        stars = self._listed(np.flatnonzero(chosen))
        balance_stars(*stars, softness, *self._mesh, imbalance, tractions)
        self.halo.merge(tractions, before)
        return tractions

    def region(self, chosen: Bools) -> Region:
        """The chosen stars."""
        phases = [self._batches(stars) for stars in self.halo.phases(chosen)]
        touched = np.zeros(len(self._pull), dtype=bool)
        touched[self.halo.shared] = True
        for batches in phases:
            for batch in batches:
                touched[batch.cells] = True
        return Region(phases, np.flatnonzero(touched), int(touched[: len(self._cells)].sum()))

    def sweep(
        self, region: Region, tractions: Floats, gradient: Floats, imbalance: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """`relax_stars` on a region. Returns the changes that it made to the region's rows."""
        halo, cells = self.halo, self._cells
        if imbalance is None:
            modes = cells.physics.num_rigid_modes
            imbalance = np.empty((0, cells.dim + 1, gradient.shape[1], modes))
        self._checkpoint()
        start = tractions[region.rows], gradient[region.rows]
        for batches in region.phases:
            before = halo.snapshot(tractions), halo.snapshot(gradient)
            for batch in batches:
                slots = self._slots(batch.cells)[batch.places]
                stars = batch.starts, batch.corners, slots, self._matrices
                relax_stars(*stars, *self._mesh, imbalance, tractions, gradient)
            halo.merge(tractions, before[0])
            halo.merge(gradient, before[1])
        return tractions[region.rows] - start[0], gradient[region.rows] - start[1]

    def _slots(self, cells: Ints) -> Ints:
        """Where the matrices of these cells are. New ones replace those longest out of use."""
        if len(cells) > len(self._matrices):
            count = max(len(cells), min(self._capacity, len(self._slot)))
            self._matrices = np.empty((count, self._unknowns, self._unknowns))
            self._tenant, self._used = np.full(count, -1), np.zeros(count, np.int64)
            self._slot[:] = -1
        self._clock += 1
        known = self._slot[cells]
        self._used[known[known >= 0]] = self._clock
        new = cells[known < 0]
        slots = np.argsort(self._used, kind="stable")[: len(new)]
        evicted = self._tenant[slots]
        self._slot[evicted[evicted >= 0]] = -1
        self._slot[new], self._tenant[slots], self._used[slots] = slots, new, self._clock
        metric, pull = self._metric[new], self._pull[new]
        flexibilities(self._reference, self._cells.dim, metric, pull, slots, self._matrices)
        return self._slot[cells]

    def _listed(self, stars: Ints) -> tuple[Ints, Ints]:
        sizes = np.diff(self.halo.starts)[stars]
        corners = self.halo.corners[ranges(self.halo.starts[stars], sizes)]
        return np.concatenate([[0], np.cumsum(sizes)]), corners

    def _batches(self, stars: Ints) -> list[_Batch]:
        dim = self._cells.dim
        starts, corners = self._listed(stars)
        size = max(1, self._capacity // 2)
        ends = np.searchsorted(starts, np.arange(0, starts[-1] + size, size))
        ends = np.unique(np.minimum(ends, len(stars)))
        batches = []
        for first, last in pairwise(ends):
            own = corners[starts[first] : starts[last]]
            needed, places = np.unique(own // (dim + 1), return_inverse=True)
            batches.append(_Batch(starts[first : last + 1] - starts[first], own, places, needed))
        return batches
