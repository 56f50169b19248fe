"""The promise, on the reference problems: any method, any degree, any number of iterations."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from solver_tools import assert_encloses, case_of, integral, solve_all, solve_one

CASES = ["gamma", "crack", "cook", "bracket3d", "poisson_l", "square"]
VARIANTS = {
    "bdd": {},
    "feti": {"method": "feti"},
    "eet": {"recovery": "eet"},
    "nested_bdd": {"refine": {0: 1, 1: 1}, "enrich": {1: 3, 3: 3}},
    "nested_feti": {"refine": {2: 1}, "enrich": {3: 3}, "method": "feti"},
    "nested_eet": {"refine": {2: 1}, "recovery": "eet"},
}


def with_variants(names):
    """Three ranks take the default on every case, and every variant on one. Two take the rest."""
    return [
        pytest.param(
            name,
            variant,
            marks=[pytest.mark.mpi] * (variant == "bdd" or name == "gamma")
            + [pytest.mark.two_ranks] * (variant != "bdd"),
        )
        for name in names
        for variant in VARIANTS
    ]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("name", "variant"), with_variants(CASES))
def test_every_reference_lies_in_its_interval(name, degree, variant):
    case = case_of(name, degree)
    for stop in ({"max_iterations": 0}, {"max_iterations": 2}, {}):
        results = solve_all(case, subdomains=5, solver_rtol=1e-8, **stop, **VARIANTS[variant])
        for goal, result in results.items():
            assert_encloses(result, case.references[goal].value)
            assert result.iterations == stop.get("max_iterations", result.iterations)
            assert result.converged == (not stop)
            for lower, upper in (result.property_1, result.property_2):
                assert lower <= case.references[goal].value <= upper


def vanishing_on_supports(name, x):
    """A polynomial that is zero on the supports, and its degree."""
    if name == "square":
        return (x[0] ** 2 - 9) * (x[1] ** 2 - 9), 4
    if name == "poisson_l":
        return (x[0] ** 2 - 1) * (x[1] ** 2 - 1) * x[0] * x[1], 6
    if name == "crack":
        sides = [
            (x[0] - 5.5) * np.cos(angle) + (x[1] - 2.5) * np.sin(angle) - np.cos(np.pi / 16)
            for angle in np.pi / 16 * np.arange(1, 32, 2)
        ]
        return x[1] * np.prod(sides), 17
    return x[0 if name == "cook" else 1], 1


def polynomial_test_function(name, msh, shape):
    """Of degree 5, or as little more as the supports allow."""
    x = ufl.SpatialCoordinate(msh)
    bubble, degree = vanishing_on_supports(name, x)
    slopes = np.random.default_rng(5).uniform(-1, 1, (*shape, len(x)))
    factor = 0.7 + ufl.dot(fem.Constant(msh, slopes), x) if not shape else None
    power = max(5 - degree, 1)
    if factor is not None:
        return bubble * factor**power
    linear = ufl.dot(fem.Constant(msh, slopes), x)
    return ufl.as_vector([bubble * (0.7 + linear[i]) ** power for i in range(len(x))])


def equilibrium_defect(name, case, form, stress):
    """(∫σ̂:ε(v) − L(v)) / L(v), in plain UFL."""
    v = polynomial_test_function(name, stress.function_space.mesh, case.V.value_shape)
    strain = ufl.sym(ufl.grad(v)) if v.ufl_shape else ufl.grad(v)
    internal = integral(ufl.inner(stress, strain) * ufl.dx)
    v = polynomial_test_function(name, case.msh, case.V.value_shape)
    external = integral(ufl.replace(form, {form.arguments()[0]: v}))
    return abs(internal / external - 1)


@pytest.mark.parametrize(("name", "variant"), with_variants(CASES))
def test_the_stress_is_in_equilibrium_after_one_iteration(name, variant):
    for degree in (1, 2) if name in ("gamma", "bracket3d") else (1,):
        case = case_of(name, degree)
        result = solve_one(
            case, next(iter(case.goals)), subdomains=5, max_iterations=1, **VARIANTS[variant]
        )
        assert equilibrium_defect(name, case, case.L, result.admissible_stress()) < 1e-9


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_both_stresses_are_in_equilibrium_at_every_degree(degree):
    case = case_of("gamma")
    result = solve_one(case, "syy", subdomains=4, degree=degree)
    assert_encloses(result, case.references["syy"].value)
    assert equilibrium_defect("gamma", case, case.L, result.admissible_stress()) < 1e-9
    adjoint = result.admissible_stress(adjoint=True)
    assert equilibrium_defect("gamma", case, case.goals["syy"], adjoint) < 1e-9


@pytest.mark.mpi
def test_flux_free_is_close_but_not_guaranteed():
    case = case_of("gamma")
    result = solve_one(case, "uy", subdomains=5, recovery="flux_free", refine={1: 1})
    assert not result.guaranteed
    assert "flux_free" in result.caveats[0]
    # Displacements of degree p + 3 miss part of the singularity, so its bound can fall short.
    whole = solve_one(case, "compliance", subdomains=1, recovery="flux_free")
    true_error = np.sqrt(case.references["compliance"].value - whole.fe_value)
    assert 0.98 * true_error < whole.forward_error.total < true_error
    assert 0.98 * true_error < result.forward_error.total < 1.6 * true_error
    # Its stress balances every test function of degree p + 2, such as this one's interpolant.
    assert equilibrium_defect("gamma", case, case.L, result.admissible_stress()) < 1e-3
    assert result.checks.equilibrium > 1e-3
