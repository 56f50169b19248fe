"""Markdown tables. NaN stands for a measurement that failed."""

import math
from collections.abc import Iterable, Sequence

type Cell = str | int | float | None

TARGET_COLUMNS = ("at most", "aim", "verdict")


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Cell]], note: str = "") -> str:
    """A heading, the table, and a paragraph below it."""
    lines = [header, ["---"] * len(header), *rows]
    body = "\n".join(f"| {' | '.join(map(text, line))} |" for line in lines)
    return f"### {title}\n\n{body}\n\n{note}".rstrip()


def text(cell: Cell) -> str:
    """Counts in full, and other numbers to three digits."""
    if cell is None or isinstance(cell, str):
        return cell or ""
    if math.isnan(cell):
        return "failed"
    return f"{cell:,.0f}" if isinstance(cell, int) or abs(cell) >= 999.5 else f"{cell:.3g}"


def ratio(ours: float, peer: float) -> float | None:
    """Nothing if the peer's figure is zero."""
    return ours / peer if peer else None


def judged(figure: float, at_most: float, aim: float | None = None) -> list[Cell]:
    """The figure, followed by the cells under `TARGET_COLUMNS`."""
    verdict = "met" if figure <= at_most else "**missed**"
    if aim is not None and figure <= aim:
        verdict = "aim met"
    return [figure, at_most, aim, "" if math.isnan(figure) else verdict]


def answer(figure: bool | float) -> Cell:
    """Yes or no."""
    return ("yes" if figure else "**no**") if isinstance(figure, bool) else figure
