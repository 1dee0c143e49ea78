"""The runs of a results file, one point at a time, and what became of each."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from hpcsim.analyses.points import Points, Row, Source
from hpcsim.errors import InputError
from hpcsim.expressions.tree import TIME
from hpcsim.messages import command, option
from hpcsim.spec.changes import unsteady
from hpcsim.spec.losses import lost_for_good, states_kept
from hpcsim.spec.model import Model
from hpcsim.spec.rules import build_model
from hpcsim.stats.estimate import Array
from hpcsim.store.header import no_runs
from hpcsim.store.records import UNKNOWN, Status, is_finished


class Lifetimes(NamedTuple):
    """For each replicate of a point, when one of some species was first lost."""

    ends: Array  # the loss, or else the end of the run; NaN if it never started
    died: NDArray[np.bool_]
    losses: Array  # (replicates, species); NaN where there was none
    doubts: list[str]  # why these may not be the first losses


class Ensemble(Points):
    def __init__(self, source: Source | Points) -> None:
        super().__init__(source)
        if not self.of_runs:
            raise no_runs(self.label)
        self.revived = "losses" in self.data  # its runs are quasi-stationary
        self.status, self.ends, self.losses = (
            self.data[name].values for name in ("status", "end_time", "extinction_time")
        )
        self.first_losses = np.full_like(self.losses, UNKNOWN)  # format 1 lacks them
        if "first_extinction_time" in self.data:
            self.first_losses = self.data["first_extinction_time"].values
        self._final: dict[int, list[str]] = {}
        self.all_unfinished = int(np.count_nonzero(~is_finished(self.status)))

    def watched(self, point: int) -> list[str]:
        """The species whose loss stops a run."""
        names = self.setting(point, "run", "stop_when_extinct", [])
        return [names] if isinstance(names, str) else list(names)

    def model(self, point: int) -> tuple[Model, Row]:
        """The model, and the values of its parameters."""
        keys = [key.partition(".")[2] for key in self.swept if key.startswith("parameters.")]
        names = [*self.document.get("parameters", {}), *keys]
        parameters = {name: self.setting(point, "parameters", name) for name in names}
        return build_model(self.document["model"], parameters), parameters

    def final(self, point: int) -> list[str]:
        """The species that no rule and no intervention brings back."""
        if point not in self._final:
            model, parameters = self.model(point)
            self._final[point] = lost_for_good(model, parameters, self._brought(model))
        return self._final[point]

    def _brought(self, model: Model) -> set[int]:
        """As `Intervention.brings`, but from the run file, since a Dataset holds no maps."""
        tables, brought = self.document.get("intervention", []), set[int]()
        varied = any(key.startswith("intervention") for key in self.swept)
        for table in tables:
            for name, fill in (table.get("set") or table.get("add", {})).items():
                if name not in model.species:  # a map of states
                    return set(range(len(model.species)))
                if fill != 0 or varied:
                    brought.add(model.species.index(name))
            if model.kind != "particles" and "add" not in table:
                brought.add(0)
        return brought

    def unsteady(self, point: int) -> str | None:
        model, parameters = self.model(point)
        given = {name: parameters.get(name) for name in model.parameters}
        tables = {
            name: json.loads(str(v)) if str(v).startswith('{"') else v for name, v in given.items()
        }
        changing = [name for name, v in tables.items() if isinstance(v, dict) and "file" not in v]
        return unsteady(
            changing + [TIME.name] * model.timed, bool(self.document.get("intervention"))
        )

    def can_go_extinct(self, point: int) -> list[str]:
        """The species whose loss is an end: they stop the run, or no rule brings them back."""
        names = dict.fromkeys(self.watched(point) + self.final(point))
        return [name for name in names if name in self.names]

    def deterministic(self, point: int) -> bool:
        approach = str(self.setting(point, "run", "approach", "lattice"))
        return approach.lower() not in ("lattice", "patch")

    def require_stochastic(self, what: str, points: Sequence[int] = ()) -> None:
        if all(map(self.deterministic, points or range(self.count))):
            raise InputError(
                f"{self.label}: a deterministic run has no {what}. "
                f'Set run.approach to "lattice" or "patch", or see {command("equilibria")}'
            )

    def unfinished(self, point: int) -> int:
        return int(np.count_nonzero(~is_finished(self.status[point])))

    def unfinished_note(self, partial: bool) -> str:
        failed = np.count_nonzero(self.status == Status.FAILED)
        count = f"{self.all_unfinished} of {self.status.size} runs have not ended"
        count += f" ({failed} failed)" if failed else ""
        if partial:
            return f"{count}, so these figures may change"
        finish = f"Finish them with {option('resume', True)}"
        remedy = "Merge the shards" if self.data.attrs["shard"] else finish
        remedy += f", or pass {option('partial', True)}"
        return f"{count}, so figures that need them are withheld. {remedy}"

    def density(self, point: int, name: str) -> tuple[Array, Array]:
        """The point's output times, and (replicates, times) with NaN after a run's end."""
        return self._in_time(self.data["density"][..., self.index(name)], point)

    def loss_counts(self, point: int) -> tuple[Array, Array]:
        """Likewise, the losses so far of quasi-stationary runs."""
        return self._in_time(self.data["losses"], point)

    def memory(self, point: int) -> int:
        """How many states they keep at most."""
        counts = len(self.document["model"]["species"]) * (self.data.attrs["kind"] == "particles")
        return states_kept(self.sites[point] * (4 * counts or 1))

    def _in_time(self, table: xarray.DataArray, point: int) -> tuple[Array, Array]:
        last = np.fmax.reduce(self.ends[point], initial=0.0)
        times = self.data["time"].values
        times = times[: np.searchsorted(times, last, "right")]
        density = table[point, :, : len(times)].values
        written = np.isfinite(density).any(axis=0)  # other points may have other schedules
        return times[written], density[:, written]

    def lifetimes(self, point: int, names: Sequence[str]) -> Lifetimes:
        columns = [self.index(name) for name in names]
        first, last = (table[point][:, columns] for table in (self.first_losses, self.losses))
        returns = np.array([name not in self.final(point) for name in names], bool)
        losses = np.where(first == UNKNOWN, last, first)
        losses[(losses == 0) & returns] = np.nan  # it has yet to arrive
        doubts = [
            f"{name} can come back, and {runs} runs were stored in format 1, which kept only its "
            "last loss. Earlier ones are missed, so lifetimes may be far too long: run them again"
            for name, runs in zip(names, ((first == UNKNOWN) & returns).sum(axis=0), strict=True)
            if runs
        ]
        earliest = np.fmin.reduce(losses, axis=1, initial=np.inf)
        died = np.isfinite(earliest)
        ends = np.where(died, earliest, self.ends[point])
        # A run that has not ended is no death. It is known to be alive at its last such output.
        for run in np.flatnonzero(~is_finished(self.status[point]) & ~died & np.isfinite(ends)):
            times = self.data["time"].values
            rows = self.data["density"][point, run, : np.searchsorted(times, ends[run], "right")]
            ends[run] = times[np.flatnonzero((rows.values[:, columns] > 0).all(axis=1))].max(
                initial=0.0
            )
        return Lifetimes(ends, died, losses, doubts)

    def default_species(self) -> str:
        last = self.can_go_extinct(self.count - 1)
        mortal = (name for name in self.can_go_extinct(0) if name in last and name in self.living)
        return next(mortal, self.living[0])
