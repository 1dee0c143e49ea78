"""Advances a lattice window by window. See docs/method.md for why the result is exact."""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.base import Saved, never
from hpcsim.engines.events.blocks import Blocks, Roster, first_cell_type
from hpcsim.engines.events.faults import explain
from hpcsim.engines.events.meter import Meter
from hpcsim.engines.events.pacing import Pacer
from hpcsim.engines.events.particle_plan import particle_plan
from hpcsim.engines.events.plan import Plan, has_walls, membership
from hpcsim.engines.events.scratch import MOST_OUTPUTS, bytes_per_tile_site, make_work
from hpcsim.engines.events.state_plan import state_plan
from hpcsim.engines.events.tiling import WEIGHTS, Tiling, Tuning
from hpcsim.engines.initial import UNUSABLE
from hpcsim.errors import InputError, ModelError
from hpcsim.kernels.codegen import header
from hpcsim.kernels.events import layout as at
from hpcsim.kernels.events.layout import EPOCH, Window
from hpcsim.kernels.native import Packed, load_kernel
from hpcsim.parallel.grid import Grid, choose_parts
from hpcsim.parallel.team import ALONE, Team
from hpcsim.spec.run import Run

_NO_TIMES = np.zeros(0)
_PATIENCE = 1.0  # seconds of a window after which a pause drops it rather than waiting


def _plan(run: Run) -> Plan:
    return particle_plan(run) if run.model.kind == "particles" else state_plan(run)


def _tiling(run: Run, plan: Plan, team: Team, tuning: Tuning) -> Tiling:
    if run.approach == "patch":
        return Tiling((run.space.sites,), True, plan, team, tuning)
    return Tiling(run.space.shape, run.space.boundary == "periodic", plan, team, tuning)


class EventEngine:
    def __init__(self, run: Run, team: Team = ALONE, tuning: Tuning | None = None) -> None:
        tuning = tuning or Tuning()
        self._run, self._team = run, team
        plan = _plan(run)
        self._tiling = tiling = _tiling(run, plan, team, tuning)
        self.grid, halo = tiling.grid, tiling.halo
        if run.approach == "patch":
            if run.space.sites >= 2**31 - 64:
                raise InputError("space.shape: the patch approach takes fewer than 2^31 patches.")
            self.grid = Grid(run.space.shape, team, min_side=run.space.sites)
            halo = (0,) * len(run.space.shape)

        tiny = tiling.whole and tiling.largest < tuning.scan_below
        source = header(**plan.constants, TINY=tiny) + plan.functions
        self._advance_tile = load_kernel("events.advance", source, team).function("advance")
        self._blocks = Blocks(run, self.grid, halo, plan.maps, plan.constants["WALLS"])
        self._roster, self._pacer = Roster(tiling, self._blocks), Pacer(tuning.window)
        self._status = np.zeros((len(tiling.boxes), 5))
        self._tiles = [tiling.pack(*pair) for pair in zip(tiling.boxes, self._status, strict=True)]
        work = make_work(plan, len(run.model.species), tiling.largest if self._tiles else 0)
        self._work, self._report = Packed(work), work.report

        names = len(run.model.names)
        self._rows = work.report.sums[at.ROWS :].reshape(-1, names)
        self._members = membership(len(run.model.species), run.model.members).astype(np.int64)
        self._totals, self._loss = np.zeros(names, np.int64), np.zeros(names)
        self._watched = np.array(run.stop_when_extinct, np.int32)
        # A fraction of a second's work, between looks at `pause`.
        cost = 1 + (plan.stride > 1) * len(run.space.offsets()) // 16
        self._budget = max((1 << 21) // cost, tiling.largest * (2 if tiling.whole else 32))
        blank = (0, 0, 0.0, 0.0, _NO_TIMES, 0, 0, self._budget, 0)
        self._window = Packed(Window(run.seed, *blank, self._totals, self._watched, 0))
        self._meter = Meter(self.grid)

    @staticmethod
    def memory_needed(run: Run, ranks: int) -> int:
        plan, species, shape = _plan(run), len(run.model.species), run.space.shape
        # Tiles are alike on any lattice, so a cut-down one gives their size.
        few = tuple(min(side, 1 << 18 // len(shape) + 3) for side in shape)
        tiling = Tiling(few, run.space.boundary == "periodic", plan, ALONE, Tuning())
        if run.approach == "patch":
            sites = tile = run.space.sites
        else:
            halo = max(tiling.halo)
            parts = choose_parts(shape, ranks, max(halo, 1))
            sites = math.prod(-(-n // k) + 2 * halo for n, k in zip(shape, parts, strict=True))
            tile = tiling.largest
        cells = species * np.dtype(first_cell_type(run)).itemsize
        cells = cells if run.model.kind == "particles" else 1
        per_site = 2 * (8 + cells) + has_walls(run) + 8 * len(plan.maps)
        return sites * per_site + tile * bytes_per_tile_site(plan, species)

    @property
    def time(self) -> float:
        return self._epoch * EPOCH + self._now

    @time.setter
    def time(self, _: float) -> None:
        raise AttributeError("only `advance` moves the time")

    def start(self, replicate: int) -> None:
        self.sites = self._blocks.draw(replicate)
        self._loss.fill(0.0)
        self._begin(replicate, 0, 0.0, 0, fresh=True)

    def restore(self, replicate: int, saved: Saved) -> None:
        blocks, scalars = self._blocks, saved.scalars
        cells = np.asarray(saved.fields["cells"])
        most = np.array([cells.max(initial=0)], np.int64)
        self._team.reduce(most, "max")
        blocks.widen(int(most[0]))
        self.sites = blocks.draw(replicate, habitat_only=True)
        blocks.inner(blocks.front.cells)[...] = cells
        del cells
        blocks.inner(blocks.front.clocks)[...] = saved.fields["clocks"]
        self._loss[:] = scalars["last_loss"]
        self._begin(replicate, scalars["epoch"], scalars["now"], scalars["events"], fresh=False)

    def _begin(self, replicate: int, epoch: int, now: float, events: int, fresh: bool) -> None:
        self._epoch, self._now, self.events, self._fresh = epoch, now, events, fresh
        self.stopped = self._dropped_last = False
        self._limit = math.inf
        np.matmul(self._blocks.census(), self._members, out=self._totals)
        self._team.reduce(self._totals)
        self._window.set(replicate=replicate, epoch=epoch, fresh=fresh)
        if not self._tiling.whole:
            self._status.fill(0.0)
            self._roster.reset()
            self._settle()
            self._roster.due(-1.0)  # fills the back, so that idle tiles cost nothing from here on
            peak = np.array([self._status[:, at.PEAK_RATE].max(initial=at.IDLE)])
            self._team.reduce(peak, "max")
            self._pacer.restart(float(peak[0]))
        self._meter.reset()

    def _settle(self) -> None:
        """No clock is at 0, so this runs no event. It draws the clocks if there are none."""
        self._accept(self._try(0.0, 0, 0, never), self._now)

    def save(self) -> Saved:
        if self._fresh:
            self._settle()
        front, inner = self._blocks.front, self._blocks.inner
        self._team.reduce(self._loss, "max")
        scalars = {"epoch": self._epoch, "now": self._now, "events": self.events}
        fields = {"cells": inner(front.cells), "clocks": inner(front.clocks)}
        return Saved(fields, scalars | {"last_loss": self._loss.tolist()})

    def snapshot(self) -> NDArray[Any]:
        cells = self._blocks.inner(self._blocks.front.cells)
        if self._run.model.kind == "particles":
            return cells
        return np.where(cells[0] == len(self._run.model.species), np.uint8(UNUSABLE), cells[0])

    def extinction_times(self) -> NDArray[np.float64]:
        self._team.reduce(self._loss, "max")
        return np.where(self._totals, np.nan, self._loss)

    def counters(self) -> dict[str, float]:
        return self._meter.totals()

    def advance(
        self,
        times: NDArray[np.float64],
        density: NDArray[np.float64],
        pause: Callable[[], bool] = never,
        *,
        may_stop: bool = True,
    ) -> int:
        times = np.ascontiguousarray(times, np.float64)
        watching = len(self._watched) * may_stop
        self._window.set(times=times, watching=watching * self._tiling.whole)
        self.stopped = False
        done = 0
        while done < len(times):
            try:
                rows, paused = self._step(times, done, pause, bool(watching))
            except ModelError as error:
                error.reached = done
                raise
            np.divide(rows, self.sites or math.nan, out=density[done : done + len(rows)])
            done += len(rows)
            if paused or self.stopped:
                break
        return done

    def _step(
        self, times: NDArray[np.float64], first: int, pause: Callable[[], bool], watching: bool
    ) -> tuple[NDArray[np.int64], bool]:
        """Try one window. Returns the totals at the output times passed, and whether to pause."""
        whole, sums = self._tiling.whole, self._report.sums
        if self._now == EPOCH and times[first] > self.time:
            self._next_epoch(float(times[first]))
        ahead = times[first : first + MOST_OUTPUTS]
        ahead = ahead - self._epoch * EPOCH if self._epoch else ahead
        end = min(float(ahead[-1]), EPOCH, self._limit)
        end = end if whole else min(end, self._now + self._pacer.length)
        count = int(ahead.searchsorted(end, "right"))
        self._limit = math.inf

        tiles = self._try(end, first, count, pause)
        head = sums[: at.ROWS].tolist()
        paused, length = bool(head[at.PAUSES]), end - self._now
        if whole:
            status = self._team.broadcast(self._status[:1].tolist())[0]
            end, count = status[at.REACHED], int(status[at.OUTPUTS_DONE])
        rows = self._rows[1 : count + 1] + self._totals
        gone = ()
        if watching and count:
            checked = rows[-1:] if whole else rows  # the kernel stops by itself if it can
            gone = np.flatnonzero(checked[:, self._watched].min(axis=1) == 0) + (
                count - len(checked)
            )

        self._dropped_last = bool(head[at.DROPPED])
        if head[at.DROPPED]:
            pass
        elif head[at.FAULTS]:
            self._approach_fault()
        elif not whole and (head[at.PROOF] or head[at.CUT_SHORT]):
            self._pacer.failed(length)
        elif head[at.OVERFLOWS]:
            self._blocks.widen(np.iinfo(self._blocks.front.cells.dtype).max + 1)
            self._roster.reset()
        elif len(gone) and ahead[gone[0]] < end:
            self._limit = float(ahead[gone[0]])
        else:
            self._accept(tiles, end)
            self._meter.count(head, accepted=True)
            if not whole:
                self._pacer.passed(length, bool(head[at.GUARD] or head[at.HEAVY]))
            self.stopped = bool(len(gone))
            return rows, paused
        self._meter.count(head, accepted=False)
        return rows[:0], paused

    def _try(self, end: float, first: int, count: int, pause: Callable[[], bool]) -> Any:
        """Run the tiles from the front to the back, and sum the reports of all ranks."""
        report, blocks, whole = self._report, self._blocks, self._tiling.whole
        sums = report.sums[: at.ROWS + (count + 1) * len(self._totals)]
        sums.fill(0)
        report.loss[:] = self._loss
        self._window.set(begin=self._now, end=end, first=first, count=count)
        tiles = range(len(self._tiles)) if whole else self._roster.due(end)
        began = perf_counter()
        for tile in tiles:
            spent = self._advance_tile(
                self._tiles[tile], self._work, self._window, blocks.front.packed, blocks.back.packed
            )
            if 2 * spent > self._budget:
                sums[at.HEAVY] = 1
            # Never drop two windows running, or frequent pauses would stall a large lattice.
            if (
                not whole
                and not self._dropped_last
                and perf_counter() > began + _PATIENCE
                and pause()
            ):
                sums[at.DROPPED] = sums[at.PAUSES] = 1
                break
        self._meter.busy(perf_counter() - began)
        if pause():
            sums[at.PAUSES] = 1
        if not whole:
            sums[at.PROOF : at.GUARD + 1] = WEIGHTS @ report.digests
            sums[at.EDGES] = self._roster.on_edge[tiles].any()
            report.digests.fill(0)
        self._found_fault = bool(sums[at.FAULTS])
        self._team.reduce(sums)
        return tiles

    def _accept(self, tiles: Any, end: float) -> None:
        sums = self._report.sums
        self._blocks.swap()
        self._now = end
        self._totals += self._rows[0]
        self._loss[:] = self._report.loss
        self.events += int(sums[at.EVENTS])
        if self._fresh:
            self._fresh = False
            self._window.set(fresh=0)
        if not self._tiling.whole:
            self._roster.accept(tiles, self._status[:, at.EARLIEST], bool(sums[at.EDGES]))

    def _approach_fault(self) -> None:
        """A fault in a window that is not verified may be false. As the first event, it is true."""
        mine = self._report.fault.tolist() if self._found_fault else [math.inf]
        time, site, *details = min(self._team.gather_all(mine))
        self._limit = math.nextafter(time, 0.0)
        if self._limit <= self._now:
            self._limit = math.inf
            raise explain(self._run, self._epoch * EPOCH + time, int(site), details)

    def _next_epoch(self, next_output: float) -> None:
        """Move the origin of the clocks on, past any empty epochs. The subtraction is exact."""
        clocks = self._blocks.inner(self._blocks.front.clocks)
        first = np.array([clocks.min(initial=next_output - self._epoch * EPOCH)])
        self._team.reduce(first, "min")
        epochs = max(math.ceil(first[0] / EPOCH) - 1, 1)
        clocks -= epochs * EPOCH
        self._epoch, self._now = self._epoch + epochs, 0.0
        self._window.set(epoch=self._epoch)
        self._roster.reset()
