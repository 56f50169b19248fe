"""A result in words: for the terminal, for notebooks, and a line per step."""

import math
import textwrap
from collections.abc import Mapping
from html import escape

from dolfinx_ddgoal.bounds.records import ErrorSplit, Step
from dolfinx_ddgoal.presentation import rounding
from dolfinx_ddgoal.presentation.record import Record
from dolfinx_ddgoal.reader.messages import counted

_ASSUMPTIONS = "for the linear model on the meshed domain, with the Dirichlet values as given"
_REMEDIES = {
    "discretization": "a finer mesh or a higher degree narrows the interval",
    "solver": "more iterations narrow the interval",
    "remainder": "a finer mesh where cells are curved, or data steep, narrows the interval",
    "interface": "only a finer interface between the subdomains narrows the interval",
}


def summary(result: Record) -> str:
    """A few aligned lines, with the interval rounded outwards."""
    rows = _rows(result)
    indent = max(len(label) for label, _ in rows) + 4
    lines = [headline(result)]
    for label, content in rows:
        start = f"  {label}".ljust(indent)
        lines += textwrap.wrap(content, 100, initial_indent=start, subsequent_indent=" " * indent)
    return "\n".join(lines)


def html(result: Record) -> str:
    """The summary as a table for notebooks."""
    left = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(content)}</td></tr>"
        for label, content in _rows(result)
    )
    return f"<table><caption {left}><b>{escape(headline(result))}</b></caption>{rows}</table>"


def progress_line(step_index: int, steps: Mapping[str, Step]) -> str:
    """One line for the solve on one mesh, given each goal's step by name."""
    first = next(iter(steps.values()))
    goals = "; ".join(
        f"{name} in {rounding.interval(step.lower, step.upper)} ({_width(step)}{_beside(step)})"
        for name, step in steps.items()
    )
    return (
        f"step {step_index:2}: {first.num_dofs:9,} dofs, {first.iterations:3} iterations, {goals}"
    )


def printable(name: object) -> str:
    """A user's name, with escapes for the characters that no page or picture can show."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(name))


def headline(result: Record) -> str:
    """The name and the interval."""
    verb = "lies in" if result.guaranteed else "is estimated in"
    return f"{result.name} {verb} {rounding.interval(result.lower, result.upper)}"


def shape(result: Record) -> list[tuple[str, str]]:
    """A labelled row if the true shape was given."""
    if result.shape_error is None:
        return []
    return [
        (
            "shape error",
            f"about {result.shape_error:.1e}: the estimated effect of the gap between the last "
            "mesh and the true shape. It is not a bound, and the interval does not include it",
        )
    ]


def given(result: Record) -> list[tuple[str, str]]:
    """A labelled row if a Function stands for the solution of another problem."""
    if result.given_share is None:
        return []
    share = f"{result.given_share:.0%} of the width"
    return [("given share", f"{share} is due to the error of the given temperature")]


def convergence(result: Record) -> tuple[str, str]:
    """A labelled row. With no tolerance, a solver that converged says nothing of the width."""
    if result.converged and not (result.options.get("rtol") or result.options.get("atol")):
        return "tolerance", "none was given; rtol or atol would refine the mesh to meet one"
    return "converged", "yes" if result.converged else "NO"


def place(point: tuple[float, ...], digits: int = 6) -> str:
    """A point, in the user's coordinates."""
    return f"({', '.join(f'{x:.{digits}g}' for x in point)})"


def location(result: Record) -> list[tuple[str, str]]:
    """A labelled row for a peak or a hot spot, and none for other goals."""
    return [] if result.location is None else [("location", place(result.location))]


def last_solve(result: Record) -> list[tuple[str, str]]:
    """Labelled rows on the size and the errors of the last solve."""
    work = [counted(result.num_dofs, "dof"), counted(len(result.eta), "subdomain")]
    work.append(counted(result.iterations, "iteration"))
    if len(result.steps) > 1:
        work.append(f"after {counted(len(result.steps) - 1, 'refinement')}")
    return [
        ("last solve", ", ".join(work)),
        ("forward error", _split(result.forward_error)),
        *([("adjoint error", _split(result.adjoint_error))] if _has_adjoint(result) else []),
        ("dominant", _dominant(result)),
    ]


def _has_adjoint(result: Record) -> bool:
    """A peak has none."""
    return result.location is None or result.adjoint_error.total > 0


def _rows(result: Record) -> list[tuple[str, str]]:
    return [
        ("value", f"{rounding.plus_minus(result.lower, result.upper)} ({_width(result)})"),
        *shape(result),
        *given(result),
        ("guaranteed", _guarantee(result)),
        *(("caveat", caveat) for caveat in result.caveats),
        convergence(result),
        *(("note", note) for note in result.notes),
        *location(result),
        *result.description,
        *last_solve(result),
    ]


def _guarantee(result: Record) -> str:
    if not result.guaranteed:
        return "NO"
    if result.includes_round_off:
        return f"yes, {_ASSUMPTIONS}; the interval includes an estimate of round-off"
    return f"yes, {_ASSUMPTIONS}, up to round-off"


def _width(bounds: Record | Step) -> str:
    if not math.isfinite(bounds.half_width):
        return "unbounded"
    if bounds.lower <= 0 <= bounds.upper:
        return "contains zero"
    return f"relative half-width {rounding.upwards(bounds.half_width / abs(bounds.value))}"


def _beside(step: Step) -> str:
    return "" if step.shape_error is None else f", shape error about {step.shape_error:.1e}"


def _split(error: ErrorSplit) -> str:
    sources = [
        source
        for source in _REMEDIES
        if source in ("discretization", "solver") or getattr(error, source)
    ]
    parts = ", ".join(f"{source} {getattr(error, source):.1e}" for source in sources)
    return f"{rounding.upwards(error.total)} in energy ({parts})"


def _dominant(result: Record) -> str:
    """The half-width is a product, so each problem counts by its shares, whatever its units."""
    errors = [result.forward_error] + [result.adjoint_error] * _has_adjoint(result)
    if not all(0 < error.total < math.inf for error in errors):
        return "none"
    source = max(_REMEDIES, key=lambda name: sum((getattr(e, name) / e.total) ** 2 for e in errors))
    return f"{source}: {_REMEDIES[source]}"
