"""The report's sections, from the verdict down to the signatures."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dolfinx_ddgoal.presentation import rounding, text
from dolfinx_ddgoal.presentation.record import Record
from dolfinx_ddgoal.presentation.report import markup
from dolfinx_ddgoal.presentation.report.findings import ONLY_CASE, Finding, in_case, remarks
from dolfinx_ddgoal.presentation.report.markup import Picture, Rows, Styled, labelled, table, tag
from dolfinx_ddgoal.presentation.report.verdict import FAILS, OUTCOMES, PASSES, UNDECIDED, Verdict
from dolfinx_ddgoal.reader.messages import counted, listing

_SCOPE = (
    "A guaranteed interval contains the goal's value for the exact solution of the model below. It "
    "covers the errors of the mesh and of the solver, and an estimate of round-off. It does not "
    "cover the gap between that model and the real part, or between the cells and the CAD shape. "
    "Intervals are rounded outwards."
)
_RULE = (
    "A goal passes if its guaranteed interval is all within the limit, and fails if it is all "
    "beyond. The margin runs from the interval's worse end to the limit, and is rounded down."
)
_SHAPE = (
    " The shape error, which is an estimate and not a bound, widens the interval for the verdict "
    "and is taken off the margin."
)
_CHECKS = (
    "The solve measures three relative defects of its own fields: of the stress's equilibrium, of "
    "the displacement's continuity, and of the work that the stress does. A defect above what "
    "round-off explains, in brackets, withdraws the guarantee."
)


@dataclass(frozen=True)
class Content:
    """What the page says.

    Attributes:
        meanings: by goal, what it bounds in its worst case.
        loads: the HTML on the loads and the reactions.
        pictures: by section, "model" or "fields"; and by ("close" or "convergence", goal). It is
            empty without matplotlib.
    """

    title: str | None
    units: str | None
    findings: Sequence[Finding]
    meanings: Mapping[str, Rows]
    loads: str
    model: Rows
    pictures: Mapping[str | tuple[str, str], Sequence[Picture]]
    versions: Rows
    written: str

    def figures(self, key: str | tuple[str, str]) -> str:
        """The HTML of some pictures."""
        return markup.figures(self.pictures.get(key, ()))


def page(content: Content) -> str:
    """The whole file."""
    findings, section = content.findings, markup.section
    units = "those of the model" if content.units is None else content.units
    options = ", ".join(f"{k}={value!r}" for k, value in findings[0].worst.options.items())
    missing = tag("p", "The pictures need matplotlib, which was not installed.", "small")
    signatures = [[role, "", "", ""] for role in ("prepared by", "checked by")]
    body = [
        tag("h1", content.title or "Error bounds"),
        tag("p", f"Units: {units}. Written by dolfinx_ddgoal on {content.written}.", "small"),
        section("Verdict", _verdict(findings)),
        section("Caveats: NOT guaranteed", markup.bullets(remarks(findings, "caveats")), "caveats"),
        section("Notes", markup.bullets(remarks(findings, "notes"))),
        section("Goals", "".join(_goal(own, content) for own in findings)),
        section("Loads and reactions", content.loads),
        section("The model as read", labelled(content.model) + content.figures("model")),
        section("The computed fields", content.figures("fields") or missing),
        section("Convergence", "".join(_steps(own, content) for own in findings)),
        section("Self-checks", tag("p", _CHECKS) + _checks(findings)),
        section("Versions and options", labelled([*content.versions, ("options", options)])),
        section("Signatures", table("signatures", ("", "name", "date", "signature"), signatures)),
    ]
    names = ", ".join(str(own.name) for own in findings)
    return markup.document(content.title or f"Error bounds: {names}", "".join(body))


def _verdict(findings: Sequence[Finding]) -> str:
    """One sentence, each goal's worst case, and what the verdict does not cover."""
    heads = "goal", "worst case", "interval", "shape error", "limit", "margin", "verdict"
    has_limits, rows = any(own.limit for own in findings), []
    for own in findings:
        case, result = own.worst_case, own.worst
        limit = own.limit or ("none" if has_limits else None)
        judged = _judged(own.verdicts.get(case))
        rows.append([own.name, _named(case), _interval(result), _shape(result), limit, *judged])
    rule = _RULE + _SHAPE * (findings[0].worst.shape_error is not None)
    provisos = [(str(own.name), words) for own in findings if (words := _proviso(own.worst))]
    return "".join(
        [
            _headline(findings),
            table("verdicts", heads, rows),
            markup.bullets(provisos),
            tag("p", f"{rule} {_SCOPE}" if has_limits else _SCOPE, "small"),
        ]
    )


def _headline(findings: Sequence[Finding]) -> str:
    counts = Counter(verdict.outcome for own in findings for verdict in own.verdicts.values())
    if not counts:
        return tag("p", "No limits were given, so nothing passes or fails.")
    outcome = next(own for own in OUTCOMES if counts[own])
    words = {PASSES: "passed", FAILS: "failed", UNDECIDED: "undecided"}
    tally = listing(f"{counts[own]} {words[own]}" for own in OUTCOMES if counts[own])
    sentence = f"{outcome.upper()}. {counted(counts.total(), 'check')} against limits: {tally}."
    if free := [own.name for own in findings if own.limit is None]:
        sentence += f" No limit was given for {listing(free)}."
    return tag("p", sentence, f"verdict {outcome}")


def _proviso(result: Record) -> str:
    """A hot spot and a peak both stand for a maximum, and neither bounds it."""
    if "search" in dict(result.description):
        return (
            "the place of this hot spot is not guaranteed. It was found on computed fields, and "
            "the interval and any verdict are for the gauge there."
        )
    if result.location is not None:
        return "this is a mean over the most stressed share. The value at a point may be higher."
    return ""


def _named(case: str) -> str | None:
    return None if case == ONLY_CASE else case


def _interval(result: Record) -> str:
    doubt = "" if result.guaranteed else ", NOT guaranteed"
    return rounding.interval(result.lower, result.upper) + doubt


def _shape(result: Record) -> str | None:
    return None if result.shape_error is None else f"{result.shape_error:.2g}"


def _judged(verdict: Verdict | None) -> list[object]:
    if verdict is None:
        return [None, None]
    words = ": ".join(filter(None, [verdict.outcome, verdict.reason]))
    return [verdict.margin_text, Styled(words, verdict.outcome)]


def _goal(finding: Finding, content: Content) -> str:
    """What it means and how it looks in its worst case, and its interval in each."""
    result = finding.worst
    rows = [
        *content.meanings[finding.name],
        *text.shape(result),
        *text.given(result),
        *text.location(result),
        text.convergence(result),
        ("unrounded", f"[{float(result.lower)!r}, {float(result.upper)!r}]"),
    ]
    heading = tag("h3", text.headline(result) + in_case(finding.worst_case))
    found = f'<div class="goal">{heading}{labelled(rows)}</div>'
    found += content.figures(("close", finding.name))
    if len(finding.results) > 1:
        heads = "case", "interval", "shape error", "place", "converged", "margin", "verdict"
        cases = (
            [
                case,
                _interval(own),
                _shape(own),
                own.location and text.place(own.location, 4),
                None if own.converged else "NO",
                *_judged(finding.verdicts.get(case)),
            ]
            for case, own in finding.results.items()
        )
        found += table("cases", heads, cases)
    return found


def _steps(finding: Finding, content: Content) -> str:
    rows = (
        (
            k,
            f"{step.num_dofs:,}",
            step.iterations,
            rounding.interval(step.lower, step.upper),
            f"{step.fe_value:.7g}",
            f"{step.seconds:.1f}",
        )
        for k, step in enumerate(finding.worst.steps)
    )
    heads = "step", "dofs", "iterations", "interval", "finite element value", "seconds"
    steps = table("steps", heads, rows) + labelled(text.last_solve(finding.worst))
    return tag("h3", finding.title) + steps + content.figures(("convergence", finding.name))


def _checks(findings: Sequence[Finding]) -> str:
    """Of each kind of defect, the one that comes nearest to its tolerance in any case."""

    def row(finding: Finding) -> list[object]:
        checks = [result.checks for result in finding.results.values()]
        kinds = (
            [(c.equilibrium, c.tolerance) for c in checks],
            [(c.continuity, c.continuity_tolerance or 0.0) for c in checks],
            [(c.work, c.work_tolerance or 0.0) for c in checks],
        )
        passed = all(defect <= allowed for pairs in kinds for defect, allowed in pairs)
        worst = (max(pairs, key=lambda pair: pair[0] / (pair[1] or 1e-300)) for pairs in kinds)
        entries = (f"{defect:.1e} ({allowed:.1e})" for defect, allowed in worst)
        return [finding.name, *entries, "yes" if passed else "NO"]

    heads = "goal", "equilibrium", "continuity", "work", "passed"
    return table("checks", heads, map(row, findings))
