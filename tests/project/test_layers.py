"""Imports flow one way, in the order that the architecture lists."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "dolfinx_ddgoal"


def imported_packages(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = [(prefix + alias.name).split(".") for alias in node.names]
            yield from ((*path, "__init__")[1] for path in paths if path[0] == PACKAGE.name)


def test_each_package_imports_only_from_those_listed_above_it():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    lines = re.findall(r"^(\d+)\. (.*)", page, re.MULTILINE)
    layer = {name: int(k) for k, line in lines for name in re.findall(r"`([a-z]+)`", line)}
    layer["__init__"] = len(lines) + 1
    for file in PACKAGE.rglob("*.py"):
        own = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert own in layer, f"the architecture does not list {own}"
        for other in set(imported_packages(file)) - {own}:
            assert layer[other] < layer[own], f"{file} imports {other}"
