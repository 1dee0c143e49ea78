"""Runs a world that changes, leg by leg. An ordinary engine runs each leg from its own time 0.

What is left of an exponential wait is exponential, so starting afresh from the state is exact. Each
leg has random numbers of its own, as it is run under a number that no replicate has.

`timetable` and `steps` say when a leg ends, and `parameters` which values hold in it. `cover`,
`ranges` and `forcing` say what its rates are bounded over, and `kept` and `bands` build its engine.
`triggered` adds conditions. See "A world that changes" in docs/method.md.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.base import Engine, MethodEngine, OutOfBand, Pause, Saved, View, never
from hpcsim.engines.changing.bands import change_habitat
from hpcsim.engines.changing.cover import Cover
from hpcsim.engines.changing.forcing import (
    ForcedLoad,
    Forcing,
    can_force,
    choose_forcing,
    never_forced,
    table_of,
)
from hpcsim.engines.changing.interventions import Intervener
from hpcsim.engines.changing.kept import Engines, Values
from hpcsim.engines.changing.parameters import Parameters
from hpcsim.engines.changing.steps import with_steps_cut
from hpcsim.engines.changing.timetable import Path, Timetable
from hpcsim.engines.earlier import moment_of
from hpcsim.engines.ensemble_layout import Hook
from hpcsim.engines.traits.starts import Handover, Starters
from hpcsim.errors import InputError, ModelError
from hpcsim.expressions.intervals import Ends
from hpcsim.expressions.tree import TIME
from hpcsim.parallel.grid import Grid
from hpcsim.parallel.team import Team
from hpcsim.random.streams import LEG_SHIFT
from hpcsim.spec.model import SITES
from hpcsim.spec.run import Run
from hpcsim.spec.stack import run_at
from hpcsim.spec.times import ROUNDING, just_after
from hpcsim.types import Floats

Alter = Callable[[Grid, NDArray[Any]], None]


class ChangingEngine(Engine):
    _attach: Callable[[View], Hook] | None = None  # each leg's engine to an observer

    def __init__(self, run: Run, team: Team, build: Callable[[Run], Engine], size: int) -> None:
        """`build` makes the engine of a leg, which takes about `size` bytes."""
        self._run, self._team = with_steps_cut(run), team
        self._engines, self._building = Engines(self._run, build, size), (build, size)
        self._timetable, self._forcing, self._starters = Timetable(run), Forcing(), Starters(run)
        self._origin, self.parameters = 0.0, Parameters(self._run)
        self._since = 0.0  # the start of the stretch of time over which the rates are bounded
        self._cover = Cover(run)
        self._take_history({})
        self._intervener, self._schedules = Intervener(), self._timetable.schedules
        if can_force(run):  # so that no kernel is compiled that its runs will not use
            self._begin(0, 0, 0.0, {})
            self._forcing = self._choose_forcing()
        self._take_engine()
        self.grid = self._engine.grid
        self.time, self.stopped = 0.0, False

    def _take_engine(self) -> None:
        """Get the engine for the leg that begins at `_origin`, and find when that leg ends."""
        vars(self).pop("_engine", None)  # first, since two lattices might not fit
        origin, bands = self._origin, self._forcing.bands
        values, watched = self._values_under(bands), self._timetable.still_watched(origin)
        self._engine, self._ranges = self._engines.take(
            origin, self._since, values, self._cover, watched
        )
        if self._attach:
            self._engine.observe(self._attach)
        self._since, end = self._ranges.get(TIME.name, (0.0, math.inf))
        paths: dict[str, Path] = {**self.parameters.followed, **self.parameters.stacks}
        cutting = (path for name, path in paths.items() if name not in bands)
        self._end = min(end, self._timetable.next_change(cutting, origin))
        if bands:
            table, end = table_of(self._run, self._forcing, self.parameters.paths, origin)
            self._engine.force(table)
            self._end = min(self._end, end)
        self._end_by(self._end)

    def _end_by(self, time: float) -> None:
        """End this leg no later than `time`, and give its engine the acts that come before."""
        times, numbers, end = self._timetable.upcoming(origin := self._origin)
        self._end = min(self._end, time, end)
        if self._schedules:
            self._scheduled = times = times[: times.searchsorted(self._end)]
            rows = [times - origin, times * (1 - ROUNDING) - origin, numbers[: len(times)]]
            cast(MethodEngine, self._engine).schedule(np.column_stack(rows))

    def observe(self, attach: Callable[[View], Hook]) -> bool:
        def with_earlier(view: View) -> Hook:
            return attach(view._replace(earlier_counts=self._counts, values=self.parameters_set()))

        # A leg's engine times its last event from its own start.
        if not self._run.recording.stop_when_frozen and self._engine.observe(with_earlier):
            self._attach = with_earlier
        return self._attach is not None

    def _take_history(self, saved: Mapping[str, Any]) -> None:
        """Set the event counts and the last event of the earlier legs, by default to 0."""
        none = np.zeros(len(self._run.recording.events), np.int64)
        self._counts: NDArray[Any] = np.array(saved.get("event_counts") or none)
        self._last_event: float = saved.get("last_event", 0.0)

    def event_counts(self) -> NDArray[Any]:
        return self._counts + self._engine.event_counts() if len(self._counts) else self._counts

    def last_event(self) -> float:
        own = self._run.recording.stop_when_frozen and self._engine.last_event()
        return self._origin + own if own else self._last_event

    def _due_at(self, time: float) -> list[int]:
        """Return the interventions that are due by `time`, and that the engine has not made."""
        made = self._schedules and cast(MethodEngine, self._engine).intervened()
        after = self._scheduled[made - 1] if made else self._origin
        return self._timetable.due_between(after, time)

    def _values_under(self, bands: Mapping[str, Ends]) -> Values:
        counted = {SITES: float(self._cover.sites)} if self._run.draws_sites else {}
        values = Values.of(counted | self.parameters.for_rates(self._origin), bands)
        maps = {name: one.at(self._origin) for name, one in self.parameters.stacks.items()}
        return self._engines.with_bands(values, maps)

    def _choose_forcing(self) -> Forcing:
        def load(bands: Mapping[str, Ends]) -> ForcedLoad | None:
            return self._engines.forced_load(self._values_under(bands))

        paths = self.parameters.paths if can_force(self._run) else {}
        cutting = never_forced(self._run, self._origin)
        paths = {name: one for name, one in paths.items() if name not in cutting}
        return choose_forcing(self._run, paths, self._origin, self._cover.crowding, load)

    def _start_leg(self, grid: Grid, block: NDArray[Any] | None, traits: Any = None) -> None:
        """Start a leg from `block` and any `traits` on `grid`; with None, from the start."""

        def start() -> None:
            engine, number = self._engine, self._number(self._leg)
            moved: Any = None if block is None else grid.moved(block, engine.grid)
            if traits is None:
                engine.start(number, moved)
            else:
                engine.start_from(number, moved, grid.moved(traits, engine.grid))

        if self._cover.is_unknown:  # any engine can count, once it has dropped what is in holes
            if self._run.space.habitat_stack:  # so it must have the holes of the moment
                self._forcing = self._choose_forcing()
                self._take_engine()
            start()
            self._cover.count(self._engine, self._origin)
        self._forcing = self._choose_forcing()
        self._take_engine()
        start()
        self._cover.hold(self._engine)

    def parameters_set(self) -> dict[str, float]:
        return self.parameters.as_set

    @property
    def events(self) -> int:  # type: ignore[override]
        return self._events + self._engine.events

    @property
    def sites(self) -> int:  # type: ignore[override]
        return self._engine.sites

    def _begin(self, replicate: int, leg: int, origin: float, fixed: Mapping[str, float]) -> None:
        self._replicate, self._leg, self._origin = replicate, leg, origin
        self.parameters.begin(replicate, fixed)

    def _number(self, leg: int) -> int:
        return self._replicate - (leg << LEG_SHIFT)

    def start(self, replicate: int, state: NDArray[Any] | None = None) -> None:
        names = len(self._run.model.names)
        self._events, self._work = 0, dict[str, float]()
        #: Each name's first loss in earlier legs; and its last, if it is gone as this leg begins.
        self._first, self._last = np.full(names, np.nan), np.zeros(names)
        self._take_history({})
        self._begin(replicate, 0, 0.0, {})
        self._cover, self._since = Cover(self._run), 0.0
        self._start_leg(self.grid, state)
        self.time, self.stopped = 0.0, False
        if due := self._timetable.due_between(-1.0, 0.0):
            self._next_leg(0.0, due)

    def change(self, values: Mapping[str, float], alter: Alter | None = None) -> None:
        """Begin a leg now, with `values` fixed for good. `alter` may edit this rank's block."""
        self._next_leg(max(self.time, self._origin), [], values, alter)

    def change_map(self, run: Run, name: str) -> None:
        """Begin a leg now under `run`, in which that parameter has a new stack, and no series."""
        before, self._run = self._run, with_steps_cut(run)
        # The engines that are kept can read a new band, if they read the same steps in time.
        if name not in before.stacks or before.steps != self._run.steps:
            self._engines = Engines(self._run, *self._building)
        fixed = {other: one for other, one in self.parameters.fixed.items() if other != name}
        self.parameters, self._starters = Parameters(self._run), Starters(run)
        self.parameters.begin(self._replicate, fixed)
        self.change({})

    def _next_leg(
        self,
        time: float,
        due: list[int],
        values: Mapping[str, float] = {},
        alter: Alter | None = None,
    ) -> None:
        if self._replicate >> LEG_SHIFT:
            raise InputError(f"a run that changes needs a replicate below 2^{LEG_SHIFT}")
        due = due or self._due_at(time)
        grid, block = self._engine.grid, self._engine.snapshot()
        if self._run.approach == "pair" and not alter:  # the correlations carry over
            block = self.pairs()
        counts = self._run.model.holds_counts and block.dtype.kind != "f"
        block = np.array(block, np.int32 if counts else None, order="C")
        carried = Handover(self._starters, self._engine, block, self._number(self._leg + 1), time)
        read = self.parameters.for_acts(time) if due or carried.traits is not None else {}
        habitat = self._run.space.habitat_stack
        new_habitat = habitat and habitat.at(time) is not habitat.at(self._origin)
        if habitat and new_habitat:
            now = self._engines.stand_ins.habitat(habitat.at(time))
            change_habitat(self._run, now, grid, block)
            carried.settle(read)
        if due:
            run, leg = run_at(self._run, time), self._number(self._leg + 1)
            acting = run, due, leg, time, read, self._engine, block, carried
            sets = self._intervener.carry_out(*acting)
            values = {**sets, **values}
        if alter:
            alter(grid, block)
            carried.settle({**read, **values})
        self._cover.end_leg(self._engine, time, altered=bool(due or alter))
        if new_habitat:
            self._cover.count_again(time)
        self._events, self._work = self.events, self.counters()
        self._counts, self._last_event = self.event_counts(), self.last_event()
        first, last = self._first_losses(), self.extinction_times()
        self._leg, self._origin = self._leg + 1, time
        self.parameters.fixed = {**self.parameters.fixed, **values}
        self._start_leg(grid, block, carried.traits)
        taken = np.isnan(last) & ~np.isnan(self._engine.extinction_times())
        self._first = np.fmin(first, np.where(taken & (time > 0), time, np.nan))
        self._last, self.time = np.where(np.isnan(last), time, last), time

    def _run_leg(self, times: Floats, density: Floats, pause: Pause, may_stop: bool) -> int:
        engine = self._engine
        own = np.maximum(times - self._origin, engine.time)
        try:
            reached = engine.advance(own, density, pause, may_stop=may_stop)
        except OutOfBand as error:
            self._next_leg(min(self._origin + error.args[0], math.nextafter(self._end, 0)), [])
            raise
        except ModelError as error:
            self.time = max(self.time, self._origin + engine.time)
            if not self._origin:
                raise
            later = ModelError(f"{error} That time counts from the change at {self._origin:.15g}.")
            later.reached = error.reached
            raise later from None
        if reached:
            self.time = float(times[reached - 1])
        if reached < len(times) and not (reached and engine.stopped and may_stop):
            paused = min(self._origin + engine.time, math.nextafter(times[reached], 0.0))
            self.time = max(self.time, paused)
        return reached

    def advance(
        self, times: Floats, density: Floats, pause: Pause = never, *, may_stop: bool = True
    ) -> int:
        done, self.stopped = 0, False
        while done < len(times):
            end = min(self._end, self._cover.next_refresh)
            # An output at a change comes after it, even if rounding has put it just before.
            within = int(np.searchsorted(times, end * (1 - ROUNDING)))
            sampling = within > done
            try:
                if sampling:
                    rows = density[done:within]
                    reached = self._run_leg(times[done:within], rows, pause, may_stop)
                    done, self.stopped = done + reached, reached > 0 and self._engine.stopped
                    if done < within or (self.stopped and may_stop):
                        break
                    continue
                if not self._run_leg(np.array([end]), density[:1].copy(), pause, False):
                    break
                if end == self._end or not self._cover.refresh(self._engine, end, self._ranges):
                    self._next_leg(end, [])
            except OutOfBand as error:
                done += error.reached * sampling
                self.time = min(self.time, times[done])  # it may be later by rounding
            except ModelError as error:
                error.reached = done + error.reached * sampling
                raise
            if self.time < times[done] and self._team.any(pause()):
                break
        return done

    def extinction_times(self) -> Floats:
        own = self._engine.extinction_times()
        return np.where(own == 0, self._last, self._origin + own)

    def first_losses(self) -> Floats:
        return self._first_losses()

    def _first_losses(self) -> Floats:
        return np.fmin(self._first, self._origin + self._engine.first_losses())

    def pairs(self) -> Floats:
        """Under `pair`, as its engine's."""
        return cast(Any, self._engine).pairs()

    def snapshot(self) -> NDArray[Any]:
        return self._engine.grid.moved(self._engine.snapshot(), self.grid)

    def traits(self) -> list[NDArray[Any]]:
        return [self._engine.grid.moved(one, self.grid) for one in self._engine.traits()]

    def save(self) -> Saved:
        fields, scalars, tables = self._engine.save()
        own: dict[str, Any] = {
            "leg": self._leg,
            "origin": self._origin,
            "time": self.time,
            "events": self._events,
            "event_counts": self._counts.tolist(),
            "last_event": self._last_event,
        }
        own |= {"first_loss": self._first.tolist(), "last_loss": self._last.tolist()}
        own |= {
            "cover": self._cover.save(),
            "since": self._since,
            "forcing": self._forcing._asdict(),
        }
        fields = {name: self._engine.grid.moved(one, self.grid) for name, one in fields.items()}
        own |= {"fixed": self.parameters.fixed, "engine": dict(scalars)}
        return Saved(fields, own, tables)

    def restore(self, replicate: int, saved: Saved) -> None:
        own = saved.scalars
        self._events, self._work = own["events"], {}
        self._take_history(own)
        self._first, self._last = np.array([own["first_loss"], own["last_loss"]], float)
        self._begin(replicate, own["leg"], own["origin"], own["fixed"])
        self._cover, self._since = Cover(self._run, own.get("cover")), own.get("since", 0.0)
        forcing = Forcing(**own.get("forcing", {}))  # JSON has made its bands lists
        self._forcing = forcing._replace(
            bands={n: (a, b) for n, (a, b) in sorted(forcing.bands.items())}
        )
        self._take_engine()
        # Format 2 rounded a noise's times to 15 digits, so the change that began this leg may now
        # fall just after its start.
        if self._end <= min(own["time"], just_after(self._origin)):
            self._origin = self._end
            self._take_engine()
        grid, fields = self._engine.grid, saved.fields
        if grid.edges != self.grid.edges:  # as when a rate of 0 has shortened a reach
            fields = {name: self.grid.moved(fields[name], grid) for name in fields}
        self._engine.restore(self._number(self._leg), Saved(fields, own["engine"], saved.tables))
        self._cover.hold(self._engine)
        self.time, self.stopped = own["time"], False

    def take_up(self, replicate: int, saved: Saved, time: float) -> None:
        """Begin a leg from the lattice in a checkpoint, whatever engine made it."""
        block, self._events, self._first, self._last = moment_of(self._run, saved, self.grid)
        self._begin(
            replicate, saved.scalars.get("leg", 0) + 1, time, saved.scalars.get("fixed", {})
        )
        self._cover, self._since, self._work = (
            Cover(self._run, saved.scalars.get("cover")),
            time,
            {},
        )
        self._cover.is_unknown = True
        self._start_leg(self.grid, block)
        gone = ~np.isnan(self._engine.extinction_times()) & (self._last > 0)
        self._first = np.fmin(self._first, np.where(gone, self._last, np.nan))
        self.time, self.stopped = time, False

    def counters(self) -> dict[str, float]:
        now = self._engine.counters()
        return {name: value + self._work.get(name, 0.0) for name, value in now.items()}
