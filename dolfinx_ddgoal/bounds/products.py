"""The energy products that a certificate is made of, cell by cell."""

import numpy as np

from dolfinx_ddgoal.bounds import curved_products
from dolfinx_ddgoal.bounds.graded import graded_remainders
from dolfinx_ddgoal.bounds.improvement import Improvement
from dolfinx_ddgoal.bounds.remainders import Remainders, lifted
from dolfinx_ddgoal.bounds.rings import ring_products
from dolfinx_ddgoal.bounds.springs import spring_products
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, ratio
from dolfinx_ddgoal.kernels.compiled import cellwise
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress, EquilibriumCheck
from dolfinx_ddgoal.recovery.rings import RevolvedStress

# A curved cell is solved again at one more degree if its remainder adds this share to e², up to
# that degree. That costs several times as much, so only this many cells get it, and this share.
_NOTICEABLE, _HIGHEST_DEGREE = 2e-4, {2: 6, 3: 4}
_ALWAYS_AFFORDABLE, _AFFORDABLE = 32, 0.05
# The share of e² that nearly straight cells may add in all, before they get the usual degree.
_TOLERABLE = 0.05


def cell_products(
    stress: AdmissibleStress, check: EquilibriumCheck, improvement: Improvement | None = None
) -> tuple[Floats, Remainders]:
    """The products `(cells, 5 + 3 loads, columns)`, and the remainders. `check` sees every cell.

    With d = σ̂ − σ_D, the first five are (d, d), ‖σ̂ − σ_N‖², (σ̂, σ̂), (d, σ_D) and (σ_D, σ_D), in
    the H⁻¹ norm. Then come (d_l, d), (d_l, σ_D) and (σ_D_l, σ_D), each for all loads l in turn.
    Each includes its like in the norm of the springs. Among the loads, (d_l, d) bounds the squared
    norm of any sum of them.
    """
    integrals, fields = stress.mesh.integrals, stress.fields
    if isinstance(stress, RevolvedStress):
        products, remainders = ring_products(stress, check, improvement)
    else:
        products, remainders = _of_stresses(stress, check, improvement)
    if integrals.moduli.graded is not None and not isinstance(stress, RevolvedStress):
        norms = np.sqrt(products[:, 0]) + remainders.delta
        gain, missed = graded_remainders(integrals, fields.u_D, norms, integrals.stress_degree)
        remainders = Remainders(remainders.delta + gain, remainders.quadrature + missed)
    if fields.springs is not None:
        of_springs = spring_products(
            integrals, fields.u_D, fields.springs.change, fields.springs.slack
        )
        products += of_springs
        if improvement:
            improvement.products += of_springs[:, gap_rows(integrals.cells.num_loads)]
    return products, remainders


def gap_rows(num_loads: int) -> list[int]:
    """Where (d, d) and the (d_l, d) are among the products."""
    return [0, *range(5, 5 + num_loads)]


def _of_stresses(
    stress: AdmissibleStress, check: EquilibriumCheck, improvement: Improvement | None
) -> tuple[Floats, Remainders]:
    """Where the material varies, the products with σ_D are exact, and the others take its mean."""
    mesh, fields = stress.mesh, stress.fields
    loads = mesh.cells.columns.loads
    products = np.empty((len(mesh.cells), 5 + 3 * len(loads), len(mesh.cells.loads)))
    for part in mesh.chunks(stress.recovered.degree):
        compliance = mesh.compliance[part] * mesh.geometry.volume[part, None, None]
        tau = stress.recovered.correction(part)
        d = tau + stress.on_split(fields.sigma_N[part] - fields.sigma_D[part])
        sigma_D = stress.on_split(fields.sigma_D[part])
        strain, strain_D = cellwise(compliance, d), cellwise(compliance, sigma_D)
        if mesh.integrals.moduli.graded is not None:
            nodes = polynomials.nodes(mesh.cells.dim, mesh.degree - 1)
            strain_D = stress.on_split(mesh.integrals.strain(part, fields.u_D[part], nodes))
            strain_D *= mesh.geometry.volume[part, None, None, None]
        pairs = [(d, strain), (tau, cellwise(compliance, tau)), (sigma_D + d, strain_D + strain)]
        for k, pair in enumerate([*pairs, (d, strain_D), (strain_D, sigma_D)]):
            products[part, k] = np.einsum("cken,cken->ck", *pair)
        mixed = (strain, d), (d, strain_D), (strain_D, sigma_D)
        products[part, 5:] = np.hstack(
            [np.einsum("clen,cken->clk", x[:, loads], y) for x, y in mixed]
        )
        check.add(part, sigma_D + d)
        if improvement:
            improvement.on_straight(part, d, compliance)
    np.abs(products[:, :3], out=products[:, :3])
    remainders = Remainders.of_loads(mesh, fields)
    if improvement:
        improvement.unbalanced = remainders.delta
    curved = mesh.integrals.curved
    if not len(curved):
        return products, remainders
    delta = np.zeros(remainders.delta.shape)
    quadrature = np.zeros((len(delta), *remainders.quadrature.shape))
    for rows in stress.curved_chunks():
        products[rows], delta[rows], quadrature[rows] = _on_curved(stress, rows, check, improvement)
    raised = _worth_a_degree(
        stress, (improvement.products if improvement else products)[:, 0], delta
    )
    stress.degrees[raised] = np.maximum(stress.degrees[raised] + 1, stress.base_degree)
    for rows in stress.curved_chunks(raised):
        products[rows], delta[rows], quadrature[rows] = _on_curved(stress, rows, check, improvement)
    return products, Remainders(remainders.delta + delta, quadrature.sum(axis=0))


def _worth_a_degree(stress: AdmissibleStress, squares: Floats, delta: Floats) -> Ints:
    """The few cells whose remainders add most to the errors, if they add much."""
    shares = ratio(delta * (delta + 2 * np.sqrt(squares)), squares.sum(axis=0)).max(axis=1)
    is_low = stress.degrees < stress.base_degree
    low = np.flatnonzero(is_low & (shares > _TOLERABLE / len(shares)))
    if stress.base_degree >= _HIGHEST_DEGREE[stress.mesh.cells.dim]:
        return low
    most = _ALWAYS_AFFORDABLE + int(_AFFORDABLE * len(stress.mesh.integrals.curved))
    worst = np.argsort(-shares)[:most]
    return np.union1d(low, worst[shares[worst] > max(_NOTICEABLE, 1 / len(shares))])


def _on_curved(
    stress: AdmissibleStress, rows: Ints, check: EquilibriumCheck, improvement: Improvement | None
) -> tuple[Floats, Floats, Floats]:
    """The products of some curved cells, their δ, and what quadrature leaves out of each goal."""
    mesh, fields, integrals = stress.mesh, stress.fields, stress.mesh.integrals
    mapped, chosen, u = stress.on_curved(rows), stress.chosen(rows), fields.u_D[rows]
    check.replace(rows, chosen, mapped.defect)
    whole = curved_products.of_displacements(integrals, rows, u)
    gaps = curved_products.Differences(integrals, rows, mapped.tau, u, room=bool(improvement))
    errors = gaps.products()
    to_u_N = fields.curved_u_N_minus_u_D[np.searchsorted(integrals.curved, rows)]
    of_mesh = np.abs(errors.own + gaps.change(to_u_N))

    # The work of the sources stands for that of σ̂, which misses them by the remainder.
    sources = mesh.applied(fields, rows, mesh.moments) + chosen
    forces = np.tensordot(
        sources, mesh.moments.work(polynomials.degree_of(mesh.cells.dim, u.shape[-1])), 1
    )
    loads = mesh.cells.columns.loads
    forward_work = np.einsum("clan,ckan->clk", forces[:, loads], u) - whole.with_loads
    own_work = np.einsum("ckan,ckan->ck", forces, u) - whole.own
    own = [errors.norm**2, of_mesh, (errors.norm + whole.norm) ** 2, own_work, whole.own]
    with_loads = errors.bounding(loads)[:, 1:]
    products = np.hstack([np.stack(own, axis=1), with_loads, forward_work, whole.with_loads])
    if improvement:
        improvement.on_curved(rows, mapped.tau, sources, gaps, errors.error)
    return products, lifted(mesh, rows, mapped.leftover), whole.error + errors.error / 2
