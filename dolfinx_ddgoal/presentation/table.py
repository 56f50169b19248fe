"""The results of several load cases, as one table."""

import textwrap
from collections.abc import Mapping
from html import escape
from typing import Any

from dolfinx_ddgoal.presentation import rounding
from dolfinx_ddgoal.presentation.record import Record
from dolfinx_ddgoal.presentation.text import printable
from dolfinx_ddgoal.reader.messages import listing

type Cases = Mapping[str, Mapping[str, Record]]


class CaseResults(dict[str, dict[str, Any]]):
    """`results[case][goal]`. It prints as a table, with each goal's worst case."""

    def __str__(self) -> str:
        table = rows(self)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        for remark in remarks(self):
            lines += textwrap.wrap(remark, 100, subsequent_indent="  ")
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        cells = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows(self))
        table = "".join(f"<tr>{row}</tr>" for row in cells)
        return f"<table>{table}</table>" + "".join(f"<p>{escape(r)}</p>" for r in remarks(self))


def rows(cases: Cases) -> list[list[str]]:
    """A heading, a row for each case, and the worst cases. Each goal has a column."""
    goals = list(dict.fromkeys(goal for own in cases.values() for goal in own))
    table = [["case", *map(printable, goals)]]
    for case, own in cases.items():
        table.append([printable(case), *(_cell(own[g]) if g in own else "" for g in goals)])
    return [*table, ["worst", *(" or ".join(map(printable, worst(cases, g))) for g in goals)]]


def worst(cases: Cases, goal: str) -> list[str]:
    """The cases in which a goal may be largest in size, the likeliest first."""
    found = {case: own[goal] for case, own in cases.items() if goal in own}
    most = {case: max(-result.lower, result.upper) for case, result in found.items()}
    least = max(max(result.lower, -result.upper) for result in found.values())
    return sorted((case for case in found if most[case] >= least), key=lambda case: -most[case])


def remarks(cases: Cases) -> list[str]:
    """Each caveat and note once, with the results that have it."""
    where: dict[tuple[str, str], dict[str, list[str]]] = {}
    for kind in "caveat", "note":
        for case, own in cases.items():
            for goal, result in own.items():
                for text in getattr(result, f"{kind}s"):
                    goals = where.setdefault((kind, text), {})
                    goals.setdefault(printable(goal), []).append(printable(case))
    count, found = sum(map(len, cases.values())), []
    for (kind, text), goals in where.items():
        places = [
            goal if len(own) == len(cases) else f"{goal} in {listing(own, most=4)}"
            for goal, own in goals.items()
        ]
        is_general = sum(map(len, goals.values())) == count
        found.append(f"{kind}: {text}" if is_general else f"{kind} on {'; '.join(places)}: {text}")
    return found


def _cell(result: Record) -> str:
    flaws = ["not guaranteed"] * (not result.guaranteed) + ["not converged"] * (
        not result.converged
    )
    if result.shape_error is not None:
        flaws.insert(0, f"shape error about {result.shape_error:.1e}")
    return ", ".join([rounding.interval(result.lower, result.upper), *flaws])
