"""The pieces of an HTML page with no scripts and no links. Every text is escaped here."""

import base64
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

from dolfinx_ddgoal.presentation.text import printable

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
thead th, td { overflow-wrap: break-word }
td:first-child, th + td { overflow-wrap: anywhere } th[scope=row] { overflow-wrap: break-word }
th[scope=row] { width: 9em }
tr, figure, .goal { break-inside: avoid }
figure { margin: 1em 0; text-align: center }
img { max-width: 100%; max-height: 20cm }
figcaption, .small { font-size: 0.88em; color: #444 }
.caveats { border: 3px solid #b00020; padding: 0 1em; margin: 1em 0 }
.caveats h2 { color: #b00020; border: 0; margin-top: 0.6em }
.verdict { border: 3px solid; border-left-width: 12px; padding: 0.5em 1em; font-size: 1.15em }
.passes { color: #14612b } .fails { color: #b00020 } .undecided { color: #8a5300 }
td.passes, td.fails, td.undecided { font-weight: bold }
.reactions td + td, .loads td + td + td { white-space: nowrap }
.figures { display: flex; flex-wrap: wrap; justify-content: center; column-gap: 2% }
figure { width: 100% } figure.half { width: 49% }
.signatures td { height: 2.2em } .signatures { break-inside: avoid }
@page { margin: 18mm }
@media print { body { margin: 0; max-width: none; font-size: 10pt } }
"""


@dataclass(frozen=True)
class Picture:
    """An SVG image and its caption. Two that are `half` share a line."""

    svg: bytes
    caption: str
    is_half: bool = False


@dataclass(frozen=True)
class Styled:
    """A table's entry with a class of the style sheet."""

    text: str
    kind: str


def document(title: str, body: str) -> str:
    """The whole file, given the HTML of its body."""
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
{tag("title", title)}<style>{_STYLE}</style></head>
<body>{body}</body></html>
"""


def tag(name: str, text: object, kind: str = "") -> str:
    """An element that holds only text."""
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{_text(text)}</{name}>\n"


def section(heading: str, inner: str, kind: str = "") -> str:
    """Some HTML under a heading, or nothing if there is none."""
    return inner and f'<section class="{kind}">{tag("h2", heading)}{inner}</section>\n'


def bullets(rows: Rows) -> str:
    """A list whose items start with a label."""
    items = "".join(f"<li><b>{_text(label)}:</b> {_text(text)}</li>" for label, text in rows)
    return items and f"<ul>{items}</ul>"


def table(kind: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Columns under headings. One whose entries are all `None` is left out."""
    rows = list(rows)
    kept = [k for k in range(len(heads)) if any(row[k] is not None for row in rows)]

    def entry(value: object) -> str:
        if isinstance(value, Styled):
            return tag("td", value.text, value.kind)
        return tag("td", "" if value is None else value)

    head = "".join(f'<th scope="col">{_text(heads[k])}</th>' for k in kept)
    body = "".join(f"<tr>{''.join(entry(row[k]) for k in kept)}</tr>" for row in rows)
    return f'<table class="{kind}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>\n'


def labelled(rows: Rows) -> str:
    """A table of labels and sentences."""
    cells = (f'<tr><th scope="row">{_text(k)}</th><td>{_text(v)}</td></tr>\n' for k, v in rows)
    return f"<table>{''.join(cells)}</table>\n"


def figures(pictures: Sequence[Picture]) -> str:
    """The images are embedded."""
    found = ""
    for picture in pictures:
        source = "data:image/svg+xml;base64," + base64.b64encode(picture.svg).decode()
        image = f'<img alt="{_text(picture.caption)}" src="{source}">'
        caption = tag("figcaption", picture.caption)
        found += f'<figure class="{"half" * picture.is_half}">{image}{caption}</figure>'
    return found and f'<div class="figures">{found}</div>'


def _text(value: object) -> str:
    return escape(printable(value))
