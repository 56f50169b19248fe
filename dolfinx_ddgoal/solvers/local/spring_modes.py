"""The rigid modes of subdomains that springs support. No communication.

The Neumann problems stay pinned against all the modes R that the supports leave free, however stiff
or weak the springs are. Let R̃ be R, relaxed under the springs' pull with the pins fixed. Then the
solution under forces f is the pinned one plus R̃α, where Cα = R̃ᵀf and C = R̃ᵀKR̃. Without springs,
R̃ = R and C = 0.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.fem.moduli import resisted
from dolfinx_ddgoal.kernels.arrays import Floats, ratio, sum_by

# Springs below this share of a node's stiffness hold nothing: round-off would move them too far.
_FADED = 1e-20


class SpringModes:
    """For one pinned solver of the Neumann problems.

    Attributes:
        modes, interface_modes: R̃, as in `Subdomains`.
        root: `(modes, modes)` B with B Bᵀ = C; it has no columns if the rank has no springs.
    """

    def __init__(self, subdomains: Subdomains, pinned: Callable[[Floats], Floats]) -> None:
        self._pinned, space = pinned, subdomains.space
        self.modes, self.interface_modes = subdomains.modes, subdomains.interface_modes
        self.root = sp.csr_array((self.modes.shape[1], 0))
        self._unit: sp.csr_array | None = None
        if space.springs is None or not self.modes.shape[1]:
            return
        kernels, piece, springs = subdomains.kernels, subdomains.dof_piece, space.springs

        def products(left: Floats, right: Floats) -> Floats:
            own = [sum_by(piece, left * column[:, None], len(kernels.count)) for column in right.T]
            return np.stack(own, axis=2)

        rigid = kernels.packed(self.modes)
        change = -pinned(springs @ rigid)
        relaxed, transfer = rigid + change, subdomains.transfer
        self.modes = kernels.matrix(piece, relaxed)
        on_interface = kernels.packed(self.interface_modes)
        on_interface += transfer.M_transpose(change[transfer.boundary])
        self.interface_modes = kernels.matrix(subdomains.copy_piece, on_interface)

        # The stiffness matrix would hide a weak spring under its round-off on the rigid part.
        stiffness = products(change, space.internal_forces(space.stress(change)))
        stiffness += products(relaxed, springs @ relaxed)
        stiffness = (stiffness + stiffness.swapaxes(1, 2)) / 2
        width = space.cells.num_components
        traces = np.repeat(springs.diagonal().reshape(-1, width).sum(axis=1), width)
        # A stiff spring relaxes, and may leave of a motion's energy less than its own round-off.
        gross = np.abs(relaxed) * (abs(springs) @ np.abs(relaxed))
        gross = sum_by(piece, gross, len(kernels.count)) + np.abs(stiffness.diagonal(0, 1, 2))
        whole = sum_by(piece, traces[:, None] * relaxed**2, len(kernels.count))
        vectors, seen = resisted(stiffness, gross, whole)

        energy = np.abs(np.einsum("pim,pij,pjm->pm", vectors, stiffness, vectors))
        diagonal = space.stiffness.diagonal()[:, None] * rigid**2
        typical = sum_by(piece, diagonal, len(kernels.count))
        typical /= np.bincount(piece, minlength=len(typical)).clip(1)[:, None]
        seen &= energy > _FADED * np.einsum("pi,pim->pm", typical, vectors**2)
        unit = vectors * ratio(1.0 * seen, np.sqrt(energy))[:, None]
        # The modes' own columns come first, and eigh puts the ones that are kept last.
        self._unit = kernels.blocks(unit[:, :, ::-1])
        self.root = kernels.blocks((stiffness @ unit)[:, :, ::-1])

    def __call__(self, forces: Floats) -> Floats:
        """The displacement, up to the free modes, under forces that do no work on those."""
        displacement = self._pinned(forces)
        return displacement if self._unit is None else displacement + self.settlement(forces)

    def settlement(self, forces: Floats) -> Floats:
        """R̃α."""
        if self._unit is None:
            return np.zeros(forces.shape)
        # C⁻¹ stays in factors. Multiplied out, a weak mode's round-off would move the strong ones.
        return self.modes @ (self._unit @ (self._unit.T @ (self.modes.T @ forces)))
