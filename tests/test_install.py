"""hpcsim as users get it: installed from a wheel or from git, and run in another folder."""

import shutil
import subprocess
import sys
import tomllib
import zipfile

import numpy as np
import pytest
from PIL import Image

import hpcsim
from tests.campaign.studies import assert_same, assert_shared, straight
from tests.support import ROOT, launch

RUN = ["run", "hawk-dove", "--set", "run.seed=1", "--set", "run.until=10"]
RUN += ["--set", "run.method=split"]
NO_MPI = {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    # From a copy, so that no leftover of an earlier build can stand in for a missing file.
    source = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "hpcsim", source / "hpcsim")
    for path in (ROOT / "pyproject.toml", *ROOT.glob("*.md")):
        shutil.copy(path, source)
    launch(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=source)
    (built,) = (source / "dist").glob("*.whl")
    return built


def files(folder):
    found = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path: path.stat().st_mtime_ns for path in found if path.is_file()}


def homeless(folder):
    """A home that not even root can write to, as it lies below a file."""
    (folder / "file").touch()
    (folder / "tmp").mkdir()
    unset = ("HPCSIM_CACHE", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR")
    return {"HOME": folder / "file" / "home", "TMPDIR": folder / "tmp", **dict.fromkeys(unset)}


def run_and_plot(program, name, folder, env, launcher=()):
    launch(*launcher, program, *RUN, "-o", f"{name}.h5", cwd=folder, env=env, timeout=600)
    launch(program, "plot", f"{name}.h5", cwd=folder, env=env)
    with Image.open(folder / f"{name}.png") as picture:
        assert np.asarray(picture.convert("L")).std() > 10
    with hpcsim.load(folder / f"{name}.h5") as results:
        assert (results.density > 0).all()
        return results.load()


def test_the_wheel_holds_the_package_and_nothing_else(wheel):
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert packed == {path.relative_to(ROOT).as_posix() for path in files(ROOT / "hpcsim")}
    assert wheel.name.startswith(f"hpcsim-{hpcsim.__version__}-")


@pytest.mark.slow
def test_the_wheel_runs_with_no_mpi_and_nowhere_to_keep_kernels(wheel, tmp_path):
    site = tmp_path / "site"
    launch(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "-t", site, wheel)
    env = {"PYTHONPATH": site, **NO_MPI, **homeless(tmp_path)}
    where = "import hpcsim; print(hpcsim.__file__)"
    assert launch(sys.executable, "-c", where, cwd=tmp_path, env=env).stdout.startswith(str(site))
    before = files(site)
    run_and_plot(site / "bin" / "hpcsim", "alone", tmp_path, env)
    assert files(site) == before


@pytest.mark.install
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_a_clean_environment(origin, request, tmp_path):
    # Older versions of pip refuse a git URL that names no host.
    url = ROOT.as_uri().replace("file://", "git+file://localhost")
    if origin == "wheel":
        url = request.getfixturevalue("wheel").as_uri()
    venv = tmp_path / "venv"
    python, program = venv / "bin" / "python", venv / "bin" / "hpcsim"
    env = {"HPCSIM_CACHE": tmp_path / "cache", "PYTHONPATH": None}

    def install(name):
        words = [python, "-m", "pip", "install", "--no-compile", f"{name} @ {url}"]
        launch(*words, cwd=tmp_path, env=env, timeout=1200)

    launch(sys.executable, "-m", "venv", venv)
    install("hpcsim")
    assert not (venv / "bin" / "mpiexec").exists()
    # The machine may have an MPI of its own, so hide that too.
    launch(python, "-c", "from mpi4py import MPI", env=env | NO_MPI, status=1)
    alone = run_and_plot(program, "alone", tmp_path, env | NO_MPI)

    install("hpcsim[mpich]")
    two_ranks = [venv / "bin" / "mpiexec", "-n", 2]
    pair = run_and_plot(program, "pair", tmp_path, env, two_ranks)

    # Permissions do not bind root, so also see that nothing was written.
    before = files(venv)
    subprocess.run(["chmod", "-R", "a-w", venv], check=True)
    try:
        locked = run_and_plot(program, "locked", tmp_path, env | homeless(tmp_path), two_ranks)
        assert files(venv) == before
    finally:
        subprocess.run(["chmod", "-R", "u+w", venv], check=True)
    shutil.rmtree(venv)

    assert_shared(tmp_path / "pair.h5")
    assert (alone.ranks, pair.ranks, locked.ranks) == (1, 2, 2)
    assert alone.density.equals(pair.density) and alone.density.equals(locked.density)


# What leans most on the libraries: every command, and all that stores and reads results.
_ON_THE_LOWEST = ["tests/cli", "tests/store", "tests/campaign/test_results.py"]


@pytest.mark.install
def test_the_lowest_declared_versions(wheel, tmp_path):
    """What they depend on in turn, such as click, is at its newest."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert all(">=" in requirement for requirement in declared)
    pins = [requirement.replace(">=", "==").partition(",")[0] for requirement in declared]
    venv, env = tmp_path / "venv", {"HPCSIM_CACHE": tmp_path / "cache", "PYTHONPATH": None}
    python, program = venv / "bin" / "python", venv / "bin" / "hpcsim"
    launch(sys.executable, "-m", "venv", venv)
    wanted = [f"hpcsim[mpich,geotiff] @ {wheel.as_uri()}", *pins, "hypothesis", "pytest"]
    launch(python, "-m", "pip", "install", "--no-compile", *wanted, env=env, timeout=1200)

    run_and_plot(program, "pair", tmp_path, env, [venv / "bin" / "mpiexec", "-n", 2])
    settings = {"run.seed": 1, "run.until": 10, "run.method": "split"}
    assert_same(tmp_path / "pair.h5", straight("hawk-dove", tmp_path / "newest.h5", **settings))
    assert_shared(tmp_path / "pair.h5")
    words = [python, "-m", "pytest", "-q", "-p", "no:cacheprovider", *_ON_THE_LOWEST]
    launch(*words, cwd=ROOT, env=env | {"PYTHONPATH": ROOT}, timeout=3600)
    shutil.rmtree(venv)
