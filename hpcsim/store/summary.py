"""What `hpcsim info` reports: what was asked for, how far it got, and at what cost."""

import json
from collections import Counter
from typing import Any

import numpy as np

from hpcsim.store.records import COUNTERS, FINISHED, Status
from hpcsim.store.results import Results, count_frames


def _ratio(top: float, bottom: float) -> float | None:
    return top / bottom if bottom > 0 else None


def _performance(events: int, seconds: float, work: dict[str, float]) -> dict[str, Any]:
    slowest = _ratio(work["slowest_seconds"], work["busy_seconds"])
    return {
        "events_per_second": _ratio(events, seconds),
        "events_per_core_second": _ratio(events, work["core_seconds"]),
        "overlap_overhead": _ratio(work["redundant"], work["candidates"] - work["redundant"]),
        "windows": int(work["windows"]),
        "retries": int(work["retries"]),
        "load_imbalance": slowest - 1 if slowest else None,
        "messages": int(work["messages"]),
        "bytes": int(work["bytes"]),
    }


def summarise(results: Results) -> dict[str, Any]:
    plan, attrs = results.plan, results.file.attrs
    study, first = plan.study, plan.study.points[0]
    events, seconds, latest, work = 0, 0.0, 0.0, np.zeros(len(COUNTERS))
    last, lost, sampled = np.zeros(len(plan.names)), np.zeros(len(plan.names), np.int64), 0
    for record in results.records():
        events, seconds = events + record.events, seconds + record.seconds
        latest = max(latest, record.end_time)
        work += record.counters
        lost += ~np.isnan(record.extinction_time)
        if len(rows := np.flatnonzero(~np.isnan(record.density[:, 0]))):
            last += record.density[rows[-1]]
            sampled += 1
    counts = Counter(results.status[plan.own].tolist())
    snapshots = results.snapshots()
    finished = sum(counts[status] for status in FINISHED)
    return {
        "file": str(results.path),
        "format_version": int(attrs["format_version"]),
        "source": study.source,
        "kind": first.model.kind,
        "approach": attrs["approach"] or None,
        "shape": None if "space.shape" in study.swept else list(first.space.shape),
        "until": max(run.until for run in study.points),
        "seed": None if "run.seed" in study.swept else first.seed,
        "points": plan.shape[0],
        "replicates": plan.shape[1],
        "swept": list(study.swept),
        "shard": attrs["shard"] or None,
        "complete": finished == len(plan.own_runs) and results.complete,
        "runs": len(plan.own_runs),
        "finished": finished,
        "status": {status.name.lower(): counts[status] for status in Status},
        "latest_time": latest,
        "species": {
            name: {"last_density": _ratio(last[i], sampled), "extinct_in_runs": int(lost[i])}
            for i, name in enumerate(plan.names)
        },
        "snapshots": sum(map(count_frames, snapshots.values())),
        "maps": list(study.maps),
        "events": events,
        "seconds": seconds,
        "ranks": int(attrs["ranks"]),
        **_performance(events, seconds, dict(zip(COUNTERS, work.tolist(), strict=True))),
        "versions": json.loads(attrs["versions"]),
    }
