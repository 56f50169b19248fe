"""Which environment `make` chooses and when it remakes `.conda`, with stand-ins for the tools."""

import shutil
import subprocess
import sys
import tomllib
from itertools import chain
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
UTILITIES = ["bash", "cat", "chmod", "dirname", "mkdir", "rm", "sed", "touch"]
# It makes a Python that passes every check once the environment's hook has run.
TOOL = """#!/usr/bin/env bash
echo "${0##*/} $*" >>"$LOG"
while [[ $1 != --prefix ]]; do shift; done
[[ ! -e $2 ]] || exit 1
mkdir -p "$2"/{bin,conda-meta,etc/conda/activate.d}
echo 'export HOOK=ran$UNSET' >"$2/etc/conda/activate.d/hook.sh"
printf '#!/usr/bin/env bash\\n[[ $HOOK == ran ]]' >"$2/bin/python"
chmod +x "$2/bin/python"
exit ${STATUS:-0}
"""


class Checkout:
    def __init__(self, top):
        self.root, self.bin, self.log = top / "a checkout", top / "bin", top / "log"
        shutil.copytree(ROOT / "scripts", self.root / "scripts")
        shutil.copy(ROOT / "environment.yml", self.root)
        self.bin.mkdir()
        self.log.touch()
        for name in UTILITIES:
            (self.bin / name).symlink_to(shutil.which(name))

    def provide(self, file, text=TOOL):
        file = self.bin / file
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
        file.chmod(0o755)

    def set_up(self, **variables):
        """The Python that was chosen, or the last line of the complaint."""
        variables |= {"PATH": str(self.bin), "LOG": str(self.log), "CC": "bash"}
        script = self.root / "scripts/environment"
        done = subprocess.run([script], env=variables, capture_output=True, text=True, timeout=60)
        return done.stderr.splitlines()[-1] if done.returncode else Path(done.stdout.strip())

    @property
    def calls(self):
        return self.log.read_text().splitlines()


@pytest.fixture
def checkout(tmp_path):
    return Checkout(tmp_path)


@pytest.mark.parametrize("tools", [["micromamba", "mamba", "conda"], ["mamba", "conda"], ["conda"]])
def test_the_first_tool_makes_the_environment_once(checkout, tools):
    for tool in tools:
        checkout.provide(tool)
    assert checkout.set_up() == checkout.set_up() == checkout.root / ".conda/bin/python"
    (call,) = checkout.calls
    assert call.startswith(f"{tools[0]} create")
    assert "--override-channels --channel conda-forge python=" in call
    assert " petsc=*=real* " in call


def test_an_active_dolfinx_comes_first_unless_conda_is_asked_for(checkout):
    checkout.provide("conda")
    python = checkout.bin / "python3"
    checkout.provide(python, f"#!/usr/bin/env bash\n[[ $2 != *executable* ]] || echo {python}")
    assert (checkout.set_up(), checkout.calls) == (python, [])
    assert checkout.set_up(DDGOAL_SETUP="conda") == checkout.root / ".conda/bin/python"
    assert "must be conda, wheel" in checkout.set_up(DDGOAL_SETUP="spack")


def test_the_wheel_comes_last(checkout):
    python = checkout.root / ".venv/bin/python"
    checkout.provide(python, "#!/usr/bin/env bash")
    assert checkout.set_up() == python
    assert "none of micromamba" in checkout.set_up(DDGOAL_SETUP="conda")


def test_a_half_made_or_outdated_environment_is_remade(checkout):
    checkout.provide("conda")
    python = checkout.root / ".conda/bin/python"
    assert "could not make .conda" in checkout.set_up(STATUS="1")
    assert (checkout.set_up(), len(checkout.calls)) == (python, 2)
    with open(checkout.root / "environment.yml", "a") as file:
        file.write("  - sympy  # new\n")
    assert (checkout.set_up(), len(checkout.calls)) == (python, 3)
    assert checkout.calls[-1].endswith(" sympy")


def test_the_users_own_environment_is_never_removed(checkout):
    checkout.provide("conda")
    python = checkout.root / ".conda/bin/python"
    checkout.provide(python, "#!/usr/bin/env bash\nexit 1")
    assert "does not load in .conda" in checkout.set_up()
    assert python.exists()
    assert checkout.calls == []


def missing(root, modules, *extras):
    """What the script prints for a Python that has only the standard library and one folder."""
    command = [sys.executable, "-S", root / "scripts/missing_requirements.py", *extras]
    return subprocess.check_output(command, env={"PYTHONPATH": str(modules)}, text=True).split()


def test_a_bare_python_lacks_all_our_requirements(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    assert missing(ROOT, tmp_path, *extras) == [*project["dependencies"], *chain(*extras.values())]


def test_only_modules_of_a_wrong_version_are_replaced(checkout):
    cases = [  # the requirement, pip's record, the module's text, and whether that will do
        ("equal>=1.13.0", "1.13", "", True),
        ("newer>=1.9", "1.13.0rc1", "", True),
        ("older>=1.13", "1.9.3", "", False),
        ("patched~=0.17.8", "0.17.10", "", True),
        ("beyond~=0.17.8", "0.18.0", "", False),
        ("pytest-plugin>=3.8", "3.7", "", False),
        ("unrecorded>=4.13", None, "__version__ = '4.15.0'", True),
        ("outdated>=4.13", None, "__version__ = '4.9'", False),
        ("misrecorded>=2", "0.0.0", "__version__ = '2.1'", True),
        ("silent>=2", None, "raise OSError('no libGLU')", True),
    ]
    root = checkout.root
    for requirement, recorded, text, _ in cases:
        name = requirement.partition("=")[0][:-1]
        (root / f"{name.removeprefix('pytest-')}.py").write_text(text)
        if recorded:
            record = root / f"{name.replace('-', '_')}-{recorded}.dist-info"
            record.mkdir()
            (record / "METADATA").write_text(f"Name: {name}\nVersion: {recorded}\n")
    (root / "pyproject.toml").write_text(f"project.dependencies = {[c[0] for c in cases]}")
    assert missing(root, root) == [case[0] for case in cases if not case[-1]]
