"""One fit per series, a chunk at a time. Hosts share the series, and meet only in the folder."""

import threading
import time
from collections import deque
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from calibration.fitting.placement import Placement
from calibration.fitting.search import Setting
from calibration.fitting.solver import solve
from calibration.jobs import devices, plan
from calibration.jobs.final import with_states
from calibration.jobs.work import Work

_POLL_SECONDS = 0.5
_TRIAL = 64  # series at a time, in the search for a sound one
_AT_ONCE = 2  # chunks, so that the devices have one while the host sees to the other


class _Chunk(NamedTuple):
    series: np.ndarray
    steps: int
    room: int
    abreast: int  # chunks that may run at once, this one included
    began: float


def run(work: Work) -> None:
    ids, done, hosts = work.intake.ids, work.folder.done, jax.process_count()
    queue, sizes = deque[plan.Bucket](), {}
    for bucket in work.intake.buckets():
        left = np.array([i for i in bucket.series if ids[i] not in done], int)
        if len(mine := left[jax.process_index() :: hosts]):
            queue.append(bucket._replace(series=mine))
            # From the whole bucket, so that a resumed job compiles and rounds as the first did.
            sizes[bucket.steps] = _chunk_size(work, bucket, -(-len(bucket.series) // hosts))
    meter = _Meter(work, sum(bucket.steps * len(bucket.series) for bucket in queue))
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        try:
            _work_through(work, queue, sizes, pool, meter)
        finally:
            meter.stopped = True
    wait_for_others(work)


def wait_for_others(work: Work) -> None:
    while len(work.folder.done) < len(work.intake.ids):
        work.progress(f"{_Meter(work, 0).count()}; waiting for the other processes")
        time.sleep(_POLL_SECONDS)
        work.folder.refresh()


def _work_through(
    work: Work, queue: deque[plan.Bucket], sizes: dict[int, int], pool: Executor, meter: "_Meter"
) -> None:
    """Only this thread writes, and in order. Once memory has run out, chunks go one at a time."""
    running: deque[tuple[_Chunk, Future[pd.DataFrame | None]]] = deque()
    abreast = _AT_ONCE
    while queue or running:
        while queue and len(running) < abreast:
            steps, series = queue.popleft()
            if len(series) > (size := sizes[steps]):
                queue.appendleft(plan.Bucket(steps, series[size:]))
            chunk = _Chunk(series[:size], steps, size, abreast, time.monotonic())
            running.append((chunk, pool.submit(_attempt, work, chunk, meter)))
        chunk, future = running.popleft()
        if (rows := future.result()) is not None:
            work.folder.commit(rows)
        elif chunk.room > 1 or chunk.abreast > 1:
            abreast, sizes[chunk.steps] = 1, max(min(sizes[chunk.steps], chunk.room // 2), 1)
            queue.appendleft(plan.Bucket(chunk.steps, chunk.series))
            smaller = f"{sizes[chunk.steps]:,} {work.intake.noun}"
            meter.say(f"Out of memory; trying again with chunks of {smaller}.")
            continue
        else:
            reason = "out of memory, even alone; run the job again with more"
            work.folder.commit(work.failed({work.intake.ids[chunk.series[0]]: reason}), retry=True)
        meter.advance(chunk)
        devices.release_memory()


def _chunk_size(work: Work, bucket: plan.Bucket, wanted: int) -> int:
    if work.chunk is not None:
        return min(work.chunk, wanted)
    trials = np.split(bucket.series, range(1, len(bucket.series), _TRIAL))
    samples = (work.intake.sound(series, work.model)[0] for series in trials)
    if (sample := next(filter(None, samples), None)) is None:
        return min(wanted, _TRIAL**2)
    data, count = sample.observations[0].padded(bucket.steps), len(work.devices)
    problem = work.model, data, work.method.layout(work.model, data)[0], work.method
    budget, platform = work.budget / _AT_ONCE, work.devices[0].platform
    each = plan.capacity(-(-wanted // count), budget, platform, *problem)
    return work.intake.chunk_size(wanted, min(each * count, 1 << (wanted - 1).bit_length()))


def _attempt(work: Work, chunk: _Chunk, meter: "_Meter") -> pd.DataFrame | None:
    """None if memory runs out, since the error itself would keep the arrays alive."""
    try:
        with jax.enable_x64(True), jax.default_device(work.devices[0]):  # each thread has its own
            return _fit(work, chunk, meter)
    except Exception as error:
        if not devices.out_of_memory(error):
            raise
        return None


def _fit(work: Work, chunk: _Chunk, meter: "_Meter") -> pd.DataFrame:
    data, faults = work.intake.sound(chunk.series, work.model)
    rows = [work.failed(faults)] if faults else []
    if data is not None:
        data = replace(data, observations=data.observations.padded(chunk.steps))
        setting = Setting(meter.detail, Placement(work.devices[: chunk.room]))
        verdicts = solve(work.model, [data], True, work.method, setting, room=chunk.room)
        fitted = work.fitted(data.ids, data.counts, verdicts)
        if work.states:
            fitted = with_states(fitted, data.observations, verdicts, work.method, chunk.room)
        rows.append(fitted)
    return pd.concat(rows)


class _Meter:
    """Series done and time left. The median pace leaves out the chunks that had to compile."""

    def __init__(self, work: Work, steps: int) -> None:
        self.work, self.steps = work, steps
        self.paces: list[float] = []
        self.stopped, self._speaking = False, threading.Lock()

    def count(self) -> str:
        intake = self.work.intake
        text = f"{len(self.work.folder.done):,} of {len(intake.ids):,} {intake.noun} done"
        if not (self.paces and self.steps):
            return text
        pace = sorted(self.paces)[(len(self.paces) - 1) // 2]
        return f"{text}, about {timedelta(seconds=round(pace * self.steps))} left"

    def say(self, text: str) -> None:
        with self._speaking:
            self.work.progress(text)

    def detail(self, text: str) -> None:
        """Called between a search's rounds, which is where an unwanted one ends."""
        if self.stopped:
            raise CancelledError
        self.say(f"{self.count()}; {text}")

    def advance(self, chunk: _Chunk) -> None:
        steps = chunk.steps * len(chunk.series)
        self.steps -= steps
        self.paces.append((time.monotonic() - chunk.began) / chunk.abreast / steps)
        self.work.folder.refresh()
        self.say(f"{self.count()}.")
