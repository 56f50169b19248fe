"""The master interface: its nodes, their copies in the subdomains, and averages over copies."""

import numpy as np

from dolfinx_ddgoal.decomposition.tearing import TornMesh
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, ratio, unique_rows
from dolfinx_ddgoal.mesh.numbering import node_keys
from dolfinx_ddgoal.mesh.topology import facet_keys
from dolfinx_ddgoal.parallel.exchanges import Sharing


class Interface:
    """The copies of the master nodes on this rank's interface facets. Construction is collective.

    An interface vector is `(copies * components, columns)` and zero where `constrained`. It is
    continuous if all copies of a node agree, and balanced if they sum to zero. At a supported node,
    continuous means zero, and any forces are balanced because the support takes them.

    Attributes:
        sides: the master sides on the interface.
        copies: `(sides, facet nodes)` the copy at each of their nodes.
        copy_side, copy_node: for each copy, an index into `sides` and a facet node that have it.
        piece: `(copies,)`.
        sharing: groups the copies by node.
        constrained: `(copies, components)`, true on a support facet of the copy's own piece.
        supported: true if any copy of the node is constrained.
        prescribed: the supports' values there.
    """

    def __init__(self, mesh: TornMesh, degree: int) -> None:
        master, self.comm, self.degree = mesh.master, mesh.comm, degree
        self.width = master.num_components
        self.sides = np.flatnonzero(mesh.on_interface)
        supports = np.flatnonzero(master.fixed.any(axis=2))
        keys = node_keys(facet_keys(mesh.torn)[np.concatenate([self.sides, supports])], degree)
        first, node = unique_rows(keys)
        per_facet = polynomials.count(master.dim - 1, degree)
        node = node.reshape(-1, per_facet)
        shared = np.flatnonzero(first < len(self.sides) * per_facet)
        self.copies = np.searchsorted(shared, node[: len(self.sides)])
        self.copy_side, self.copy_node = np.divmod(first[shared], per_facet)
        self.piece = mesh.piece[self.sides[self.copy_side] // (master.dim + 1)]
        names = node_keys(facet_keys(master.vertices)[self.sides], degree)
        self.sharing = Sharing(self.comm, names[first[shared]])

        constrained, values = constrain(
            node[len(self.sides) :],
            master.fixed[np.divmod(supports, master.dim + 1)],
            master.prescribed[np.divmod(supports, master.dim + 1)],
            master.dim,
            len(first),
        )
        self.constrained = constrained[shared]
        holders = self.sharing.sum(self.constrained.astype(float))
        self.supported = holders > 0
        self.prescribed = ratio(self.sharing.sum(values[shared]), holders)

    @property
    def size(self) -> int:
        """The length of an interface vector on this rank."""
        return self.constrained.size

    def sum(self, vector: Floats) -> Floats:
        """Each entry replaced by the sum over its node's copies. Collective."""
        by_node = vector.reshape(*self.constrained.shape, vector.shape[1])
        return self.sharing.sum(by_node).reshape(vector.shape)


class Scaling:
    """The paper's scaled assembly operators, with weights in proportion to stiffness. Collective.

    Attributes:
        stiffness: `(size, 1)` the diagonal of the subdomain matrices.
        weights: `(size, 1)` each copy's share of its node; zero at a supported node.
    """

    def __init__(self, interface: Interface, stiffness: Floats) -> None:
        self._sum = interface.sum
        self.stiffness = stiffness[:, None]
        self.weights = ratio(self.stiffness, self._sum(self.stiffness))
        self.weights[interface.supported.ravel()] = 0.0

    def average(self, displacement: Floats) -> Floats:
        """The continuous part of displacements."""
        return self._sum(self.weights * displacement)

    def jump(self, displacement: Floats) -> Floats:
        """The rest of them."""
        return displacement - self.average(displacement)

    def share(self, forces: Floats) -> Floats:
        """Each node's unbalanced force, shared out among its copies."""
        return self.weights * self._sum(forces)

    def balanced(self, forces: Floats) -> Floats:
        """The rest of the forces."""
        return forces - self.share(forces)


def constrain(
    nodes: Ints, fixed: np.ndarray, prescribed: Floats, dim: int, num_nodes: int
) -> tuple[np.ndarray, Floats]:
    """Which components of each node some support facets hold, and at what values.

    Args:
        nodes: `(facets, facet nodes)`.
        fixed, prescribed: those facets' rows of the arrays of `Cells`.
    """
    degree = polynomials.degree_of(dim - 1, nodes.shape[1])
    nodal = polynomials.elevate(prescribed, dim - 1, degree)
    facet, component = np.nonzero(fixed)
    constrained = np.zeros((num_nodes, fixed.shape[1]), dtype=bool)
    values = np.zeros(constrained.shape)
    constrained[nodes[facet], component[:, None]] = True
    values[nodes[facet], component[:, None]] = nodal[facet, :, component]
    return constrained, values
