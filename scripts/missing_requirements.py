"""Print those requirements of the project and of the named extras that Python cannot find.

It asks for modules, not for pip's records, so as to leave alone what conda or Spack installed.
"""

import re
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [line for extra in sys.argv[1:] for line in project["optional-dependencies"][extra]]
for requirement in project["dependencies"] + extras:
    # A plugin of pytest, such as pytest-xdist, is imported without that prefix.
    spec = find_spec(re.match(r"\w+", requirement.removeprefix("pytest-").replace("-", "_"))[0])
    # A mere folder of that name, such as build/, has no origin.
    if spec is None or spec.origin is None:
        print(requirement)
