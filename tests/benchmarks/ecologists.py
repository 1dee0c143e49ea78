"""Automata beside chouca's compiled engine, on models from its library."""

import shutil
import subprocess

import numpy as np

from tests.benchmarks import ours
from tests.benchmarks.harness import Sample, Skip, benchmark, race, ratio
from tests.benchmarks.work import square

MUSSELS = {
    "model": {
        "kind": "automaton",
        "species": ["mussel", "empty", "disturbed"],
        "probabilities": {
            "empty -> mussel": "0.4 * frac(mussel)",
            "disturbed -> empty": 1,
            "mussel -> disturbed": "0.01 + 0.25 * (near(disturbed) > 0)",
        },
    },
    "initial": {"mussel": 0.6, "empty": 0.3},
}
# Each line that it reads asks for one more round, from where the last one ended.
_CHOUCA = """
suppressMessages(library(chouca))
model <- ca_library({name})
land <- generate_initmat(model, c({shares}), nrow = {side}, ncol = {side})
asked <- file("stdin", "r")
while (length(steps <- as.integer(readLines(asked, 1)))) {{
  way <- list(engine = "compiled", precompute_probas = TRUE, console_output_every = 0,
              save_covers_every = 1, save_snapshots_every = 1)
  took <- system.time(found <- run_camodel(model, land, c(0, steps), way))[["elapsed"]]
  land <- found$output$snapshots[[2]]
  cat(took, mean(land == "{state}"), "\\n")
  flush(stdout())
}}
"""
#: Ours; its arguments there; the start; and the last state, whose cover is compared.
_LIBRARY = [
    (
        "mussel bed",
        '"musselbed", list(d = 0.25, delta = 0.01, r = 0.4)',
        "0.6, 0.3, 0.1",
        "DISTURB",
    ),
    ("dry-land", '"aridvege"', "0, 0.2, 0.8", "VEGE"),
    ("forest-gaps", '"forestgap"', "0.5, 0.5", "TREE"),
]


@benchmark
def chouca(quick):
    found = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", "library(chouca)"], capture_output=True
    )
    if not found or found.returncode:
        raise Skip("install R and its package chouca")
    for side, steps in [(64, 500)] if quick else [(100, 10_000), (512, 400)]:
        for model, name, shares, state in _LIBRARY:
            script = _CHOUCA.format(name=name, shares=shares, side=side, state=state)
            pipes = {
                "stdin": subprocess.PIPE,
                "stdout": subprocess.PIPE,
                "text": True,
                "bufsize": 1,
            }
            with subprocess.Popen(["Rscript", "-e", script], **pipes) as peer:

                def theirs(peer=peer, work=steps * side**2, steps=steps):
                    peer.stdin.write(f"{steps}\n")
                    seconds, cover = map(float, peer.stdout.readline().split())
                    return Sample(seconds, work, cover)

                def cover(engine, shares=shares):
                    return np.mean(engine.snapshot() == shares.count(","))

                theirs()  # it compiles
                mine = ours.engine(
                    MUSSELS if model == "mussel bed" else model,
                    square(side),
                    warm=steps,
                    span=steps,
                    observe=cover,
                )
                results = race({"hpcsim": mine, "chouca": theirs}, 7)
            work = f"{model} {side}x{side}, against chouca"
            yield ratio(
                work,
                results,
                "hpcsim",
                "chouca",
                at_least=7 if model == "mussel bed" else 4,
                within=10 / side,
                per="updates",
            )
