"""Makes an archive of what a release stores: PYTHONPATH=RELEASE python record.py ARCHIVE.tar.xz

It reaches into the private code of bb4ceb7, so adapt it for a later release. Archives never change.
"""

import json
import runpy
import shutil
import sys
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np

import hpcsim
from hpcsim.campaign import runner
from hpcsim.campaign.stopping import Stopper

HERE = Path(__file__).resolve().parent
LIFE = {"run.seed": 3, "run.until": 12, "output.snapshots": [0, 2, 12], "space.shape": [24, 20]}
STUDIES = {
    "particles": ("hawk-dove", {"space.habitat": {"destroyed": 0.2}}),
    "patches": ("hawk-dove", {"run.approach": "patch"}),
    "tiny": ("hawk-dove", {"space.shape": [10], "space.radius": 0, "run.replicates": 3}),
    "states": ("contact", {"space.habitat": "habitat.npy"}),
    "well-mixed": ("contact", {"run.approach": "patch"}),
    "automaton": ("tolerance", {}),
    "ode": ("hawk-dove", {"run.approach": "ode"}),
    "pde": ("hawk-dove", {"run.approach": "pde"}),
    "sweep": ("contact", {"run.replicates": 3, "sweep": {"parameters.lambda": [0.5, 3]}}),
}


def stopped(model, path, overrides, last):
    """Stop the campaign just after the second snapshot of its run `last`."""
    take, reason, reached = runner.Runner._take_snapshot, Stopper.reason, []

    def snapshot(self):
        take(self)
        if self._number == last and self._taken == 2:
            reached.append(last)

    runner.Runner._take_snapshot = snapshot
    Stopper.reason = property(lambda _: "--max-minutes" if reached else None)
    sys.modules[runner.__package__ + ".crew"]._LOOK_SECONDS = 0
    try:
        assert not hpcsim.run(model, path, overrides=overrides).attrs["complete"]
    finally:
        runner.Runner._take_snapshot, Stopper.reason = take, reason


def main(archive):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        np.save("habitat.npy", np.random.default_rng(0).random((24, 20)) < 0.9)
        for name, (model, changes) in STUDIES.items():
            runner.KEEP_SECONDS = 0  # a single run then keeps its final state
            data = hpcsim.run(model, f"{name}.h5", overrides=LIFE | changes)
            stopped(model, f"{name}-stopped.h5", LIFE | changes, data.status.size * 2 // 3)
        Path("habitat.npy").unlink()  # results hold their maps
        model, changes = STUDIES["sweep"]
        for shard in range(2):
            hpcsim.run(model, f"shard{shard}.h5", overrides=LIFE | changes, shard=f"{shard}/2")
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            shutil.copy(HERE / "weeds.toml", scratch)
            keys = runpy.run_path(str(HERE / "program.py"))["KEYS"]
        Path("keys.json").write_text(json.dumps(sorted(keys), indent=0))
        with tarfile.open(archive, "w:xz") as file:
            for path in sorted(Path().iterdir()):
                file.add(path)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
