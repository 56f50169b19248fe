"""The reader's running bound on round-off, against exact rational arithmetic."""

import numpy as np
import pytest
import ufl
from reading_tools import Block, at, box, eps

import dolfinx_ddgoal as ddg


def assert_certified(result, exact, share):
    assert result.guaranteed, result.caveats
    assert result.lower <= exact <= result.upper
    assert result.upper - result.lower < share * abs(exact)


@pytest.mark.parametrize("where", ["in map coordinates", "beside a kink"])
def test_a_symmetric_material_is_not_refused_for_its_truncation(where):
    """A column with ν = 0, whose modulus falls from 4 at its foot to 1 at its head."""
    north, size = (5e6, 100.0) if where == "in map coordinates" else (0.0, 1.0)
    b = Block(box(n=(2, 7), move=lambda x: (x[0], north + size * x[1], x[2])), degree=2)
    depth = (north + size - b.x[1]) / size
    young = 1 + 3 * (depth if north else ufl.max_value(depth, 1e-9))
    a, L = young * ufl.inner(eps(b.u), eps(b.v)) * b.dx, b.v[1].dx(1) * b.dx
    result = ddg.solve(a, L, L, bcs=[b.hold(at(1, north))])
    assert_certified(result, size * np.log(4) / 3, 1e-2)
    with pytest.raises(ddg.UnsupportedError, match="non-symmetric"):
        tilt = 1e-5 * (b.x[0] - b.x[0] ** 2) * ufl.sin(14 * np.pi * depth) ** 2
        ddg.solve(a + tilt * b.u[0].dx(0) * b.v[1].dx(1) * b.dx, L, L, bcs=[b.hold(at(1, north))])
