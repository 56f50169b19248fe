"""How narrow an interval can be before rounding decides where it lies."""

import numpy as np

from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.core.arrays import EPS, Floats
from dolfinx_ddgoal.core.parallel import total
from dolfinx_ddgoal.decomposition.subdomains import Subdomains


def round_offs(subdomains: Subdomains, certificate: Certificate) -> Floats:
    """About how far rounding can move each column's goal. Collective.

    The certificate's own estimate goes by energy. A displacement that is nearly rigid, or a
    temperature that is nearly uniform, has little of it, yet its last digits still do work on the
    goal's nodal forces and on the adjoint's reactions at the supports.
    """
    space, forces = subdomains.space, np.abs(subdomains.loads)
    if subdomains.lifting.any():
        reactions = subdomains.loads - space.internal_forces(certificate.stress.sigma_N)
        forces[subdomains.held] += np.abs(reactions[subdomains.held])
    displacement = np.abs(certificate.u_D[:, 0]).max(axis=2)[space.node_cell].ravel()
    work = total(subdomains.comm, displacement @ forces)
    own = [certificate.round_off(column) for column in range(len(work))]
    # The defect that the checks let pass, which a slender part takes far above EPS.
    defect = np.fmin(certificate.equilibrium, certificate.tolerance)
    return own + 100 * EPS * work + defect * certificate.size[0] * certificate.size
