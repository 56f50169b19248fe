"""The report as one HTML page, with no scripts and no links to other files."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape

from dolfinx_ddgoal.presentation import rounding, text
from dolfinx_ddgoal.presentation.record import Record

Rows = Sequence[tuple[str, str]]

_STYLE = """
body { font: 11pt/1.45 system-ui, sans-serif; color: #111; background: #fff;
       max-width: 48em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.7em; margin-bottom: 0 }
h2 { font-size: 1.25em; border-bottom: 1px solid #888; margin-top: 1.6em }
h3 { font-size: 1.05em; margin-bottom: 0.3em }
h2, h3 { break-after: avoid }
table { border-collapse: collapse; width: 100%; margin: 0.6em 0; font-size: 0.92em;
        font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: 0.2em 0.8em 0.2em 0;
         border-bottom: 1px solid #ddd }
th { overflow-wrap: break-word }
th[scope=row] { width: 9em }
tr, figure, .goal { break-inside: avoid }
figure { margin: 1em 0; text-align: center }
img { max-width: 100%; max-height: 20cm }
figcaption, .small { font-size: 0.88em; color: #444 }
.caveats { border: 3px solid #b00020; padding: 0 1em; margin: 1em 0 }
.caveats h2 { color: #b00020; border: 0; margin-top: 0.6em }
@page { margin: 18mm }
@media print { body { margin: 0; max-width: none; font-size: 10pt } }
"""
_SCOPE = (
    "A guaranteed interval contains the goal's value for the exact solution of the model below. It "
    "covers the errors of the mesh and of the solver, and an estimate of round-off. It does not "
    "cover the gap between that model and the real part, or between the cells and the CAD shape. "
    "Numbers are in the units of the model, and intervals are rounded outwards."
)
_CHECKS = (
    "The solve measures three relative defects of its own fields: of the stress's equilibrium, of "
    "the displacement's continuity, and of the work that the stress does. A defect above what "
    "round-off explains, in brackets, withdraws the guarantee."
)


@dataclass(frozen=True)
class Picture:
    """An SVG image and its caption."""

    svg: bytes
    caption: str


@dataclass(frozen=True)
class Content:
    """What the page says beyond the results' own numbers.

    Attributes:
        goals: for each result, what it bounds.
        pictures: by section: "model", "stress" and "convergence". It is empty without matplotlib.
    """

    results: Sequence[Record]
    goals: Sequence[Rows]
    model: Rows
    pictures: Mapping[str, Sequence[Picture]]
    versions: Rows
    written: str


def page(content: Content) -> str:
    """The whole file."""
    results = content.results

    def figures(section: str) -> str:
        if not content.pictures:
            return '<p class="small">The pictures need matplotlib, which was not installed.</p>'
        return "".join(map(_figure, content.pictures[section]))

    options = ", ".join(f"{name}={value!r}" for name, value in results[0].options.items())
    sections = {
        "Intervals": f"{_overview(results)}<p>{_SCOPE}</p>"
        + "".join(map(_goal, results, content.goals)),
        "The model as read": _labelled(content.model) + figures("model"),
        "The stress": figures("stress"),
        "Convergence": "".join(map(_steps, results)) + figures("convergence"),
        "Self-checks": f"<p>{_CHECKS}</p>{_checks(results)}",
        "Versions and options": _labelled([*content.versions, ("options", options)]),
    }
    body = "\n".join(f"<section><h2>{h}</h2>\n{inner}</section>" for h, inner in sections.items())
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>Error bounds: {_text(", ".join(str(result.name) for result in results))}</title>
<style>{_STYLE}</style></head>
<body><h1>Error bounds</h1><p class="small">Written by dolfinx_ddgoal on {content.written}</p>
{_remarks(results, "caveats", "Caveats: NOT guaranteed")}{_remarks(results, "notes", "Notes")}
{body}
</body></html>
"""


def _text(value: object) -> str:
    return escape(text.printable(value))


def _remarks(results: Sequence[Record], kind: str, heading: str) -> str:
    """Each sentence once, with the goals that it concerns."""
    concerned: dict[str, list[str]] = {}
    for result in results:
        for sentence in getattr(result, kind):
            concerned.setdefault(sentence, []).append(str(result.name))
    items = "".join(
        f"<li><b>{_text(', '.join(names))}:</b> {_text(sentence)}</li>"
        for sentence, names in concerned.items()
    )
    return items and f'<section class="{kind}"><h2>{heading}</h2><ul>{items}</ul></section>'


def _table(kind: str, heads: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    head = "".join(f'<th scope="col">{name}</th>' for name in heads)
    body = "".join(f"<tr>{''.join(f'<td>{_text(x)}</td>' for x in row)}</tr>\n" for row in rows)
    return f'<table class="{kind}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>\n'


def _labelled(rows: Rows) -> str:
    cells = (f'<tr><th scope="row">{_text(k)}</th><td>{_text(v)}</td></tr>\n' for k, v in rows)
    return f"<table>{''.join(cells)}</table>\n"


def _figure(picture: Picture) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(picture.svg).decode()
    caption = _text(picture.caption)
    return (
        f'<figure><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>'
    )


def _yes(is_true: bool) -> str:
    return "yes" if is_true else "NO"


def _overview(results: Sequence[Record]) -> str:
    rows = (
        (
            r.name,
            rounding.interval(r.lower, r.upper),
            rounding.plus_minus(r.lower, r.upper),
            _yes(r.guaranteed),
            _yes(r.converged),
        )
        for r in results
    )
    return _table("intervals", ("goal", "interval", "value", "guaranteed", "converged"), rows)


def _goal(result: Record, meaning: Rows) -> str:
    rows = [
        *meaning,
        *text.shape(result),
        *text.given(result),
        *text.location(result),
        ("unrounded", f"[{float(result.lower)!r}, {float(result.upper)!r}]"),
    ]
    return f'<div class="goal"><h3>{_text(text.headline(result))}</h3>{_labelled(rows)}</div>'


def _steps(result: Record) -> str:
    rows = (
        (
            k,
            f"{step.num_dofs:,}",
            step.iterations,
            rounding.interval(step.lower, step.upper),
            f"{step.fe_value:.7g}",
            f"{step.seconds:.1f}",
        )
        for k, step in enumerate(result.steps)
    )
    heads = "step", "dofs", "iterations", "interval", "finite element value", "seconds"
    table = _table("steps", heads, rows)
    return f"<h3>{_text(result.name)}</h3>{table}{_labelled(text.last_solve(result))}"


def _checks(results: Sequence[Record]) -> str:
    def row(result: Record) -> list[object]:
        c = result.checks
        pairs = (
            (c.equilibrium, c.tolerance),
            (c.continuity, c.continuity_tolerance),
            (c.work, c.work_tolerance),
        )
        passed = all(defect <= (allowed or 0) for defect, allowed in pairs)
        return [result.name, *(f"{d:.1e} ({allowed:.1e})" for d, allowed in pairs), _yes(passed)]

    return _table(
        "checks", ("goal", "equilibrium", "continuity", "work", "passed"), map(row, results)
    )
