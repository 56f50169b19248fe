"""Writes a report, and reads its tables back."""

import html
import re

import dolfinx_ddgoal as ddg

from solver_tools import comm


def written(results, folder, **keywords):
    ddg.report(results, folder / "report.html", **keywords)
    page = (folder / "report.html").read_text(encoding="utf-8")
    comm.barrier()
    return page


def rows(page, kind):
    """Those of the first such table."""
    body = re.search(f'<table class="{kind}">.*?<tbody>(.*?)</tbody>', page, re.DOTALL)[1]
    found = (re.findall("<td.*?>(.*?)</td>", row) for row in body.split("</tr>")[:-1])
    return [list(map(html.unescape, row)) for row in found]
