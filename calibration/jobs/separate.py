"""One fit per series, a chunk at a time. Hosts share the series, and meet only in the folder."""

import time
from dataclasses import replace
from datetime import timedelta

import jax
import numpy as np
import pandas as pd

from calibration.fitting.placement import Placement
from calibration.fitting.search import Setting
from calibration.fitting.solver import solve
from calibration.jobs import devices, plan
from calibration.jobs.work import Work

_POLL_SECONDS = 0.5


def run(work: Work) -> None:
    ids, done, hosts = work.intake.ids, work.folder.done, jax.process_count()
    queue = []
    for bucket in plan.buckets(work.intake.order, work.intake.collection.sizes):
        left = np.array([i for i in bucket.series if ids[i] not in done], int)
        queue.append((bucket, left[jax.process_index() :: hosts]))
    meter = _Meter(work, sum(bucket.steps * len(mine) for bucket, mine in queue))
    for bucket, mine in queue:
        # From the whole bucket, so that a resumed job compiles and rounds as the first did.
        size = _chunk_size(work, bucket, -(-len(bucket.series) // hosts)) if len(mine) else 0
        while len(mine):
            began, chunk = time.monotonic(), mine[:size]
            try:
                _fit(work, chunk, bucket.steps, size, meter)
            except Exception as error:
                if not devices.out_of_memory(error):
                    raise
                if size > 1:
                    size //= 2
                    work.progress(f"Out of memory; trying again with chunks of {size:,} series.")
                    continue
                reason = "out of memory, even alone; run the job again with more"
                work.folder.commit(work.failed({ids[chunk[0]]: reason}), retry=True)
            mine = mine[len(chunk) :]
            meter.advance(bucket.steps * len(chunk), time.monotonic() - began)
    while len(done) < len(ids):
        work.progress(f"{meter.count()}; waiting for the other processes")
        time.sleep(_POLL_SECONDS)
        work.folder.refresh()


def _chunk_size(work: Work, bucket: plan.Bucket, wanted: int) -> int:
    if work.chunk is not None:
        return min(work.chunk, wanted)
    samples = (work.intake.sound(series, work.model)[0] for series in bucket.series[:, None])
    if (sample := next(filter(None, samples), None)) is None:
        return wanted
    data, count = sample.observations.padded(bucket.steps), len(work.devices)
    problem = work.model, data, work.method.layout(work.model, data)[0], work.method
    each = plan.capacity(-(-wanted // count), work.budget, work.devices[0].platform, *problem)
    return min(each * count, 1 << (wanted - 1).bit_length())


def _fit(work: Work, series: np.ndarray, steps: int, room: int, meter: "_Meter") -> None:
    data, faults = work.intake.sound(series, work.model)
    rows = [work.failed(faults)] if faults else []
    if data is not None:
        data = replace(data, observations=data.observations.padded(steps))
        setting = Setting(meter.detail, Placement(work.devices[:room]))
        verdicts = solve(work.model, [data], True, work.method, setting, room=room)
        rows.append(work.fitted(data.ids, data.counts, verdicts))
    work.folder.commit(pd.concat(rows))


class _Meter:
    """Series done and time left. The median pace leaves out the chunks that had to compile."""

    def __init__(self, work: Work, steps: int) -> None:
        self.work, self.steps = work, steps
        self.paces: list[float] = []

    def count(self) -> str:
        text = f"{len(self.work.folder.done):,} of {len(self.work.intake.ids):,} series done"
        if not (self.paces and self.steps):
            return text
        pace = sorted(self.paces)[(len(self.paces) - 1) // 2]
        return f"{text}, about {timedelta(seconds=round(pace * self.steps))} left"

    def detail(self, text: str) -> None:
        self.work.progress(f"{self.count()}; {text}")

    def advance(self, steps: int, seconds: float) -> None:
        self.steps -= steps
        self.paces.append(seconds / steps)
        self.work.folder.refresh()
        self.work.progress(f"{self.count()}.")
