"""The distributed coarse problems, with one unknown per rigid mode of each subdomain."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.kernels.arrays import EPS, Floats, ratio, sum_by
from dolfinx_ddgoal.parallel.exchanges import Route, offset, total
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.solvers.interface.multigrid import MultigridSolver
from dolfinx_ddgoal.solvers.local.spring_modes import SpringModes
from dolfinx_ddgoal.solvers.petsc import DirectSolver, has_options

# A jump that is rigid on each subdomain has no energy. This much of the diagonal still sees it.
_DIAGONAL_SHARE = 1e-3
# Above this many unknowns, by dimension, multigrid takes over from a factorisation.
MOST_DIRECT = {2: 1_000_000, 3: 100_000}
# Modes are of size one, but may be dependent on a small interface.
_RIDGE = 1e-8
_MOST_CORRECTIONS = 30


class CoarseSpace:
    """The rigid modes that reach this rank's interface: its own and its neighbours'. Collective.

    Args:
        further: more modes on the interface, after those that the supports leave free.

    Attributes:
        own: where this rank's modes stand among those.
        modes: `(interface size, reached)` R, each subdomain's modes on its own copies.
        averaged: the same shape; the continuous part of each.
    """

    def __init__(
        self, subdomains: Subdomains, spring_modes: SpringModes, further: sp.csr_array | None = None
    ) -> None:
        self.comm: MPI.Comm = subdomains.comm
        self.dim = subdomains.mesh.cells.dim
        self.spring_modes = spring_modes
        interface, modes = subdomains.interface, spring_modes.interface_modes
        if further is not None:
            modes = sp.csr_array(sp.hstack([modes, further], format="csr"))
        self._subdomains, self._own_modes, self.count = subdomains, modes, modes.shape[1]
        self.first = offset(self.comm, self.count)
        ends = np.cumsum(self.comm.allgather(self.count))
        self.size = int(ends[-1])

        # Each copy tells the others its weighted modes, in as many slots as a piece can have.
        slots = self.comm.allreduce(int(np.diff(modes.indptr).max(initial=0)), MPI.MAX)
        row = np.repeat(np.arange(interface.size), np.diff(modes.indptr))
        slot = np.arange(modes.nnz) - modes.indptr[row]
        values = np.zeros((interface.size, slots))
        numbers = np.zeros(values.shape, dtype=np.int64)
        values[row, slot] = modes.data * subdomains.scaling.weights[row, 0]
        numbers[row, slot] = modes.indices + self.first
        shape = (*interface.constrained.shape, slots)
        copy, values, numbers = interface.sharing.pairs(
            values.reshape(shape), numbers.reshape(shape)
        )
        pair, component, slot = np.nonzero(values)
        numbers = numbers[pair, component, slot]

        self.numbers = np.union1d(numbers, self.first + np.arange(self.count))
        self.own = np.searchsorted(self.numbers, self.first) + np.arange(self.count)
        size = (interface.size, len(self.numbers))
        where = copy[pair] * interface.width + component, np.searchsorted(self.numbers, numbers)
        self.averaged = sp.csr_array((values[pair, component, slot], where), size)
        self.modes = sp.csr_array((modes.data, self.own[modes.indices], modes.indptr), size)
        self._owner = np.searchsorted(ends, self.numbers, side="right")
        self._route = Route(self.comm, self._owner)
        self._targets = self._route.forward(self.numbers) - self.first

    def collect(self, contributions: Floats) -> Floats:
        """Sum the ranks' `(reached, ...)` contributions onto the modes' owners. Collective."""
        return sum_by(self._targets, self._route.forward(contributions), self.count)

    def spread(self, owned: Floats) -> Floats:
        """The owners' values, for every mode reached. Collective."""
        return self._route.backward(owned[self._targets])

    def global_amplitudes(self) -> Floats:
        """How this rank's modes best make up each rigid motion of the whole model. Collective."""
        modes, motions = self._own_modes, self._subdomains.global_modes()
        gram = sp.csc_array(modes.T @ modes + _RIDGE * sp.eye_array(self.count))
        return splu(gram).solve(modes.T @ motions)

    def collect_matrix(self, contribution: sp.sparray) -> sp.csr_array:
        """Sum `(reached, reached)` matrices into this rank's rows of a global one. Collective."""
        entries = sp.coo_array(contribution)
        route = Route(self.comm, self._owner[entries.row])
        rows = route.forward(self.numbers[entries.row]) - self.first
        columns = route.forward(self.numbers[entries.col])
        return sp.csr_array((route.forward(entries.data), (rows, columns)), (self.count, self.size))


class CoarseProblem:
    """Solves with the sum of the ranks' contributions, a sparse PETSc matrix. Collective.

    Args:
        shift: `(own modes,)` added to the diagonal of a matrix that may be singular. A second
            solve takes its effect out again.
    """

    def __init__(
        self,
        stack: ExitStack,
        space: CoarseSpace,
        contribution: sp.sparray,
        prefix: str,
        shift: Floats | None = None,
    ) -> None:
        self._space, self._shift = space, shift
        rows = space.collect_matrix(contribution)
        if shift is not None:
            own = np.arange(space.count)
            rows = rows + sp.csr_array((shift, (own, own + space.first)), rows.shape)
        system = stack, space.comm, sp.csr_array(rows), prefix + "coarse_"
        self._solve: Callable[[Floats], Floats]
        with together(space.comm):
            if space.size > MOST_DIRECT[space.dim] and not has_options(prefix + "coarse_"):
                self._solve = MultigridSolver(*system, space.global_amplitudes())
            else:
                self._solve = DirectSolver(*system)

    def __call__(self, contributions: Floats) -> Floats:
        """From `(reached, columns)` parts of the right-hand side to the modes' amplitudes."""
        solution = self._solve(self._space.collect(contributions))
        if self._shift is not None:
            solution += self._solve(self._shift[:, None] * solution)
        return self._space.spread(solution)


class RigidModeProjector:
    """FETI's projector. Everything is collective.

    Its vectors are *extended*: an interface vector, and then rows ν for the forces Bν that springs
    put on the modes, with B as in `SpringModes`. Those act like reactions from a fixed neighbour.

    Args:
        schur: applies S to a sparse matrix. Jumps are then weighed by their energy, which gives
            FETI the convergence of BDD, and otherwise by the stiffness diagonal, which is cheaper.
    """

    def __init__(
        self,
        stack: ExitStack,
        subdomains: Subdomains,
        space: CoarseSpace,
        prefix: str,
        schur: Callable[[sp.csr_array], sp.csr_array] | None = None,
    ) -> None:
        self._space, self._scaling = space, subdomains.scaling
        self._modes, self._size = space.spring_modes.modes, subdomains.interface.size
        root = space.spring_modes.root.tocoo()
        shape = (len(space.numbers), space.spring_modes.root.shape[1])
        self._root = sp.csr_array((root.data, (space.own[root.row], root.col)), shape)
        jumps = space.modes - space.averaged
        self._weighted = sp.csr_array(jumps.multiply(self._scaling.stiffness))
        if schur is not None:
            self._weighted = sp.csr_array(schur(jumps) + _DIAGONAL_SHARE * self._weighted)
        matrix = jumps.T @ self._weighted + self._root @ self._root.T
        shift, self._has_springs = None, bool(space.comm.allreduce(self._root.nnz))
        if self._has_springs:
            # Springs that vanish in round-off leave it singular, and a pivot to chance.
            shift = 8 * EPS * space.collect(np.abs(matrix.diagonal()))
        self._solve = CoarseProblem(stack, space, matrix, prefix, shift)

    def aligned(self, traces: Floats) -> Floats:
        """Add the rigid motions that best close the jumps between subdomains."""
        own, ground = np.split(traces.copy(), [self._size])

        def misfit() -> Floats:
            return self._weighted.T @ self._scaling.jump(own) - self._root @ ground

        for amplitudes in self._corrections(misfit):
            own -= self._space.modes @ amplitudes
            ground += self._root.T @ amplitudes
        return np.vstack([own, ground])

    def gaps(self, traces: Floats) -> Floats:
        """The jumps that `aligned` leaves."""
        # On weak springs the motions are huge, and their round-off in the jumps is aligned too.
        for _ in range(1 + self._has_springs):
            traces = self.aligned(traces)
            traces[: self._size] = self._scaling.jump(traces[: self._size])
        return traces

    def equilibrated(self, reactions: Floats, forces: Floats | None = None) -> Floats:
        """Change balanced reactions so that, with `forces`, they hold each subdomain still."""
        own, ground = np.split(reactions.copy(), [self._size])
        of_forces = 0.0 if forces is None else self._modes.T @ forces

        def work() -> Floats:
            unbalanced = self._space.modes.T @ own - self._root @ ground
            unbalanced[self._space.own] += of_forces
            return unbalanced

        for amplitudes in self._corrections(work):
            own -= self._scaling.balanced(self._weighted @ amplitudes)
            ground += self._root.T @ amplitudes
        return np.vstack([own, ground])

    def at_rest(self, reactions: Floats, forces: Floats) -> Floats:
        """`equilibrated` to round-off, from an interface vector."""
        extended = np.pad(reactions, [(0, self._root.shape[1]), (0, 0)])
        return self.equilibrated(self.equilibrated(extended, forces), forces)

    def _corrections(self, residual: Callable[[], Floats]) -> Iterator[Floats]:
        """Iterative refinement: amplitudes for the caller to apply, until `residual` is round-off.

        The matrix has a weak spring only to the digits that the stiffness beside it leaves. The
        residual keeps the two apart.
        """
        energies: list[Floats] = []
        for _ in range(_MOST_CORRECTIONS):
            work = residual()
            yield (amplitudes := self._solve(work))
            if not self._has_springs:
                return
            energies.append(np.abs(total(self._space.comm, np.sum(work * amplitudes, axis=0))))
            if len(energies) > 1:
                first, before, last = energies[0], *energies[-2:]
                # At this rate, the next correction would be round-off; or the last one was.
                if np.all(
                    (ratio(last, first) * ratio(last, before) < EPS**2) | (last > before / 2)
                ):
                    return
