"""The container's scripts, run without Docker in an environment that already has dolfinx."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
KERNEL_FOLDERS = """
import sys, dolfinx_ddgoal, numba.extending
for name in sorted(name for name in sys.modules if name.startswith("dolfinx_ddgoal.")):
    for kernel in filter(numba.extending.is_jitted, vars(sys.modules[name]).values()):
        print(kernel.stats.cache_path)
"""


@pytest.fixture(scope="module")
def top():
    """A folder that any user can enter, which pytest's own are not."""
    with tempfile.TemporaryDirectory(prefix="ddgoal-") as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


@pytest.fixture(scope="module")
def image(top):
    """Follow the Dockerfile, with a layer over this environment in place of the base image."""
    ignored = [line.removeprefix("**/") for line in (ROOT / ".dockerignore").read_text().split()]
    shutil.copytree(ROOT, top / "opt/dolfinx_ddgoal", ignore=shutil.ignore_patterns(*ignored))

    venv.create(top / "env", symlinks=True)
    (layer,) = (top / "env").glob("lib/python3*/site-packages")
    base = [entry for entry in sys.path if Path(entry).resolve() != ROOT.resolve()]
    (layer / "base.pth").write_text("\n".join(base))
    # The wheel's mpi4py looks for the MPI libraries under the prefix.
    for library in Path(sys.prefix, "lib").iterdir():
        if not (top / "env/lib" / library.name).exists():
            (top / "env/lib" / library.name).symlink_to(library)

    path = [top / "env/bin", Path(sys.executable).parent, os.environ["PATH"]]
    environment = {
        **os.environ,
        "PATH": os.pathsep.join(map(str, path)),
        "PYTHONPATH": "",
        "DDGOAL_SETUP": "",
        # Nothing may be downloaded, so the build uses the setuptools at hand: 0 means no isolation.
        "PIP_NO_INDEX": "1",
        "PIP_NO_BUILD_ISOLATION": "0",
    }

    def run(command, folder=top, user=None):
        own, identity = environment, {}
        if user is not None:
            own = {k: v for k, v in own.items() if not re.match("XDG_|NUMBA_|MPL|USER|LOGNAME", k)}
            own |= {"HOME": str(top / "no home"), "TMPDIR": str(top / "tmp")}
            identity = {"user": user, "group": user, "extra_groups": []}
        return subprocess.run(
            command, cwd=folder, env=own, capture_output=True, text=True, timeout=300, **identity
        )

    dockerfile = (ROOT / "docker/Dockerfile").read_text()
    (install,) = re.findall(r"^RUN .* /(\S+/install)$", dockerfile, re.MULTILINE)
    entrypoint, default = (
        json.loads(re.search(rf"^{key} (.*)$", dockerfile, re.MULTILINE)[1])
        for key in ("ENTRYPOINT", "CMD")
    )
    built = run([top / install])
    assert built.returncode == 0, built.stderr
    # The kernels are the same, so take what the checkout has compiled.
    ours = run([sys.executable, "-c", KERNEL_FOLDERS], ROOT).stdout.splitlines()
    theirs = run(["python3", "-c", KERNEL_FOLDERS]).stdout.splitlines()
    assert ours and ours != theirs
    for source, target in set(zip(ours, theirs, strict=True)):
        for compiled in Path(source).glob("*.nb[ci]"):
            shutil.copy(compiled, target)

    (top / "tmp").mkdir()
    (top / "tmp").chmod(0o1777)

    def docker_run(*arguments, mount=top, user=None):
        return run([f"{top}{entrypoint[0]}", *(arguments or default)], mount, user)

    return top, docker_run


def test_the_package_is_installed_beside_the_existing_dolfinx(image):
    top, docker_run = image
    code = "import dolfinx_ddgoal as ddg, dolfinx; print(ddg.__file__); print(dolfinx.__file__)"
    ours, theirs = map(Path, docker_run("python3", "-c", code).stdout.splitlines())
    assert ours.is_relative_to(top / "env")
    assert ours.with_name("py.typed").exists()
    assert not theirs.is_relative_to(top)
    assert not (top / "opt/dolfinx_ddgoal/.venv").exists()
    assert not (top / "opt/dolfinx_ddgoal/.conda").exists()


@pytest.mark.parametrize(("arguments", "ranks"), [((), 1), (("mpi", "2", "demo"), 2)])
def test_the_main_demo_writes_to_the_mounted_folder(image, tmp_path, arguments, ranks):
    finished = image[1](*arguments, mount=tmp_path)
    assert finished.returncode == 0, finished.stderr
    record = json.loads((tmp_path / "hot_spot/result.json").read_text())
    assert record["guaranteed"] and 4.35 < record["lower"] < record["upper"] < 4.39
    assert "goal lies in" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert record["ranks"] == ranks


CACHES = """
import getpass, matplotlib, os, tempfile
from dolfinx import jit
from dolfinx_ddgoal.kernels.compiled import add_product
forms, kernels = jit.get_options()["cache_dir"], add_product.stats.cache_path
for folder in matplotlib.get_cachedir(), forms, kernels:
    os.makedirs(folder, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    print(folder)
open("mine", "w").write(getpass.getuser())
"""


def test_a_user_with_no_name_and_no_home(image):
    top, docker_run = image
    user, python = 54321, Path(sys.executable).resolve()
    if os.geteuid() != 0 or not all(folder.stat().st_mode & 1 for folder in python.parents):
        pytest.skip("It takes root to change the user, and a Python that others can run")
    finished = docker_run("python3", "-c", CACHES, mount=top / "tmp", user=user)
    assert (finished.returncode, finished.stderr) == (0, "")
    assert [line.startswith(f"{top}/tmp/home.") for line in finished.stdout.splitlines()] == [
        True
    ] * 3
    assert (top / "tmp/mine").stat().st_uid == user
    assert "Make the folder yourself" in docker_run(user=user).stderr


def test_the_tests_run(image):
    finished = image[1]("test", "tests/project/test_compat.py", "-k", "stay_on_their_rank")
    assert finished.returncode == 0, finished.stdout + finished.stderr
    assert finished.stdout.count("4 passed") == 2  # in one process, and on 3 ranks


def test_an_unknown_demo_is_refused_with_the_list(image):
    finished = image[1]("demo", "delta")
    assert finished.returncode == 2
    assert re.search("no demo 'delta'.* gamma", finished.stderr)
