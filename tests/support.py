"""What tests and benchmarks share: launching the command line, and loading a model."""

import contextlib
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import psutil

ROOT = Path(__file__).resolve().parent.parent
HPCSIM = [sys.executable, "-m", "hpcsim"]

# Left by a launcher that started the tests; a child that saw them would think itself a rank.
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "HYDI_", "OMPI_COMM_WORLD_", "SLURM_STEP_")


def mpiexec(ranks):
    """The words to put before a command to run it on `ranks` ranks. One rank needs none."""
    if ranks == 1:
        return []
    beside_python = shutil.which("mpiexec", path=Path(sys.executable).parent)
    return [beside_python or "mpiexec", "-n", str(ranks)]


def environment(**changes):
    """This environment, fit for more ranks than cores. A change to None removes a variable."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    env |= {
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "NO_COLOR": "1",
        "COLUMNS": "200",
    }
    return {k: str(v) for k, v in (env | changes).items() if v is not None}


def kill_tree(pid):
    """Kill a process and its descendants; ranks do not share their launcher's process group."""
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        for process in [*parent.children(recursive=True), parent]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()


@contextlib.contextmanager
def started(*command, ranks=1, cwd=None, env=None):
    """A command in the background. It does not outlive the block."""
    with subprocess.Popen(
        [*mpiexec(ranks), *map(str, command)],
        cwd=cwd,
        env=environment(**(env or {})),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill_tree(process.pid)


def launch(*command, status=0, timeout=180, **options):
    """Run a command to its end, and insist on its exit `status` unless that is None."""
    with started(*command, **options) as process:
        out, err = process.communicate(timeout=timeout)
    words = process.args
    if status is not None and process.returncode != status:
        raise AssertionError(f"{words} exited {process.returncode}, not {status}\n{out}\n{err}")
    return subprocess.CompletedProcess(words, process.returncode, out, err)


def cli(*args, **options):
    """Run `hpcsim ARGS` in a new process, with the options of `launch`."""
    return launch(*HPCSIM, *args, **options)


def point(source, overrides=None):
    """The one `Run` of a file, built-in model or dict, with overrides by dotted key."""
    from hpcsim.spec.load import load_study

    (run,) = load_study(source, overrides).points
    return run


def slow_if(slow, name, *more):
    """Parameters of a test, which `make test-slow` runs in place of `make test`.

    Those of one name go to one worker, so that they can share a sample.
    """
    import pytest

    return pytest.param(name, *more, marks=[pytest.mark.slow, pytest.mark.xdist_group(name)] * slow)


def read_in_pieces(monkeypatch):
    """Make all but the tiniest maps large, and have exports go by a few rows."""
    monkeypatch.setattr("hpcsim.spec.maps.windowed.HELD_CELLS", 50)
    monkeypatch.setattr("hpcsim.spec.maps.windowed.PIECE_CELLS", 256)
    monkeypatch.setattr("hpcsim.store.maps._LEAST_SHARE", 1)
    monkeypatch.setattr("hpcsim.exports.layers._SITES_AT_ONCE", 300)


def land_cover(path, shape=(40, 56), seed=1):
    """A tiled GeoTIFF of classes 1 to 4, with no data (0) here and there. Returns its cells."""
    import rasterio

    cells = np.random.default_rng(seed).integers(0, 5, shape, np.uint8)
    profile = {"tiled": True, "blockxsize": 16, "blockysize": 16, "nodata": 0, "crs": "EPSG:3035"}
    Path(path).write_bytes(raster([cells], transform=rasterio.Affine.scale(30, -30), **profile))
    return cells


def on_land_cover(path):
    """The settings that give the contact process its habitat and its birth rate from there."""
    return {
        "space.habitat": {"file": str(path), "classes": [2, 3, 4]},
        "parameters.lambda": {"file": str(path), "values": {"2": 2, "3": 2.5, "4": 3}},
        "run.seed": 1,
        "run.until": 2,
        "output.snapshots": [2],
    }


def raster(bands, **profile):
    """The bytes of a GeoTIFF, or of another format of GDAL's."""
    import rasterio

    bands = np.asarray(bands)
    sides = dict(zip(["count", "height", "width"], bands.shape, strict=True))
    profile = {"driver": "GTiff", "dtype": bands.dtype} | sides | profile
    with warnings.catch_warnings(action="ignore"), rasterio.MemoryFile() as file:
        with file.open(**profile) as image:
            image.write(bands)
        return file.read()
