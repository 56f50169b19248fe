"""The quadrature over r, against closed forms."""

import numpy as np
import pytest

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.ring_rules import ring_rules


def mean_reciprocal(radii):
    """That of r, which is linear on a triangle: twice the divided difference of r log r."""
    r = np.array(radii)
    terms = r * np.log(np.where(r > 0, r, 1.0))
    return 2 * sum(terms[k] / np.prod(r[k] - np.delete(r, k)) for k in range(3))


@pytest.mark.parametrize("order", [1, 4])
@pytest.mark.parametrize(
    "radii", [(1.0, 0.0, 0.3), (1e-7, 1.0, 0.5), (1e-6, 3e-6, 1.0), (4.0, 5.0, 7.0)]
)
def test_the_mean_of_one_over_r(radii, order):
    radius = (polynomials.nodes(2, order) @ radii)[None]
    density = np.ones((1, polynomials.count(2, 2 * order - 2)))
    rules = list(ring_rules(radius, density, 0, 1e-14))
    assert max(eta.max() for *_, eta in rules) <= 1e-14
    found = sum(weights.sum() for _, _, weights, _ in rules)
    assert found == pytest.approx(mean_reciprocal(radii), rel=1e-10 if order > 1 else 1e-12)
    assert len(rules) < 400
