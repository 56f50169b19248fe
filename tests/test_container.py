"""The container's scripts, run without Docker in an environment that already has dolfinx."""

import json
import os
import re
import shutil
import subprocess
import sys
import venv
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """Follow the Dockerfile, with a layer over this environment in place of the base image."""
    top = tmp_path_factory.mktemp("image")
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

    def run(command, folder=top):
        return subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300
        )

    dockerfile = (ROOT / "docker/Dockerfile").read_text()
    (install,) = re.findall(r"^RUN .* /(\S+)$", dockerfile, re.MULTILINE)
    entrypoint, default = (
        json.loads(re.search(rf"^{key} (.*)$", dockerfile, re.MULTILINE)[1])
        for key in ("ENTRYPOINT", "CMD")
    )
    built = run([top / install])
    assert built.returncode == 0, built.stderr
    # The kernels are the same, so take what the checkout has compiled.
    for compiled in ROOT.glob("dolfinx_ddgoal/**/*.nb[ci]"):
        copy = layer / compiled.relative_to(ROOT)
        with suppress(FileNotFoundError):  # another test process may be replacing it
            copy.parent.mkdir(exist_ok=True)
            shutil.copy(compiled, copy)

    def docker_run(*arguments, mount=top):
        return run([f"{top}{entrypoint[0]}", *(arguments or default)], mount)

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
    record = json.loads((tmp_path / "peak_stress/result.json").read_text())
    assert record["guaranteed"] and 3.9 < record["lower"] < record["upper"] < 4.1
    assert "goal lies in" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert record["ranks"] == ranks


def test_the_tests_run(image):
    finished = image[1]("test", "tests/test_compat.py", "-k", "stay_on_their_rank")
    assert finished.returncode == 0, finished.stdout + finished.stderr
    assert finished.stdout.count("4 passed") == 2  # in one process, and on 3 ranks


def test_an_unknown_demo_is_refused_with_the_list(image):
    finished = image[1]("demo", "delta")
    assert finished.returncode == 2
    assert re.search("no demo 'delta'.* gamma", finished.stderr)
