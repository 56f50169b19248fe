"""Print the requirements of the project and of the named extras that are absent or out of range.

It asks for modules, not only for pip's records, so as to leave alone what conda or Spack installed.
It uses the standard library alone, since nothing else need be there yet.
"""

import re
import sys
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module, metadata, util
from pathlib import Path


def versions(name: str, module: str) -> Iterator[str]:
    """The recorded version, and then the module's own, which takes longer to find."""
    with suppress(metadata.PackageNotFoundError):
        yield metadata.version(name)
    with suppress(ImportError, OSError, AttributeError):
        yield import_module(module).__version__


def numbers(version: str) -> list[int]:
    """Those of the release: 2.1.0rc1 gives [2, 1, 0]."""
    return [int(part) for part in re.findall(r"\d+", re.match(r"[\d.]*", version)[0])]


def is_met(requirement: str) -> bool:
    """Whether the module is there, at a version that fits or that nothing tells."""
    name, relation, version = re.fullmatch(r"([\w-]+)([>~=]=)([\w.]+)", requirement).groups()
    # A plugin of pytest, such as pytest-xdist, is imported without that prefix.
    module = name.removeprefix("pytest-").replace("-", "_")
    spec = util.find_spec(module)
    # A mere folder of that name, such as build/, has no origin.
    if spec is None or spec.origin is None:
        return False
    wanted, is_known = numbers(version), False
    fixed = {">=": [], "~=": wanted[:-1], "==": wanted}[relation]
    for text in versions(name, module):
        found, is_known = numbers(text) + [0] * len(wanted), True
        if found >= wanted and found[: len(fixed)] == fixed:
            return True
    return not is_known


project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [line for extra in sys.argv[1:] for line in project["optional-dependencies"][extra]]
for requirement in project["dependencies"] + extras:
    if not is_met(requirement):
        print(requirement)
