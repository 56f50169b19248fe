"""Gauges in Lamé's thick tube. `check_lame(3, ...)` is the sphere, too slow for the suite.

A mesh only approaches their shapes. So its faces carry the traction of Lamé's stress, which makes
that stress the exact one in the mesh.
"""

import numpy as np
import pytest
import ufl
from gauge_tools import Manufactured, assert_holds, box, comm, roller

from dolfinx_ddgoal import goals
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.regions import plane


def sector(x):
    radius, around = 1 + x[0], x[1] * np.pi / 4
    up = x[2] * np.pi / 4 if len(x) == 3 else 0 * radius
    direction = [np.cos(around) * np.cos(up), np.sin(around) * np.cos(up), np.sin(up)]
    return radius * np.array(direction[: len(x)])


def lame(r, outer, dim):
    """For the radii 1 and 2 and a unit pressure. `outer` is x ⊗ x, and the result is σ − A I."""
    identity = np.eye(dim)[..., None] if isinstance(r, np.ndarray) else ufl.Identity(dim)
    return 2**dim / (2**dim - 1) / (dim - 1) * (identity - dim * outer / r**2) / r**dim


def check_lame(dim, n, radius, **options):
    problem = Manufactured(bent(box(dim, n), 2, sector), degree=2)
    X, uniform = problem.x, 1 / (2**dim - 1)
    exact = lame(ufl.sqrt(ufl.dot(X, X)), ufl.outer(X, X), dim) + uniform * ufl.Identity(dim)
    problem.L = ufl.dot(exact * ufl.FacetNormal(problem.msh), problem.v) * ufl.ds
    gauge = goals.near(np.eye(dim)[0], radius)
    problem.bcs = [roller(problem.V, axis, plane(axis, 0)) for axis in range(1, dim)]
    x, weights = problem.weighted_points(gauge)

    tensor = np.eye(3) * [uniform, uniform, uniform if dim == 3 else 0.6 * uniform]
    values = lame(np.linalg.norm(x, axis=0), x[:, None] * x, dim)
    tensor[:dim, :dim] += comm.allreduce(values @ weights)
    principal = np.linalg.eigvalsh(tensor)[::-1]
    mises = np.linalg.norm(principal - np.roll(principal, 1)) / 2**0.5
    sigma, zz = problem.sigma, problem.zz
    cases = {
        "hoop": (goals.mean_stress(sigma, gauge, (1, 1)), tensor[1, 1]),
        "mises": (goals.von_mises(sigma, gauge, out_of_plane=zz), mises),
        "largest": (goals.principal_stress(sigma, gauge, out_of_plane=zz), principal[0]),
    }
    results = problem.solve({name: goal for name, (goal, _) in cases.items()}, **options)
    for name, (_, value) in cases.items():
        assert_holds(results[name], value)
    return results


@pytest.mark.mpi
def test_the_tube_after_no_iteration():
    check_lame(2, 2, 0.05, subdomains=3, max_iterations=0, method="feti")


def test_the_tube_to_a_tolerance():
    results = check_lame(2, 2, 0.01, degree=3, rtol=1e-3)
    assert all(result.converged for result in results.values())
    assert results["hoop"].value == pytest.approx(5 / 3, rel=1e-2)
