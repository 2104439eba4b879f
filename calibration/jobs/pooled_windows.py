"""One fit to all series in each window. Hosts share the windows, and devices a window's series."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from calibration.fitting.placement import Placement
from calibration.fitting.search import Setting
from calibration.jobs import plan, pooled, separate
from calibration.jobs.final import with_states
from calibration.jobs.windows import Windows
from calibration.jobs.work import Work


def run(work: Work, windows: Windows) -> None:
    """A window's rows are committed together. All have one shape, and so one compiled program."""
    groups, done = list(windows.labels.groupby("start").indices.values()), work.folder.done
    shape = max(map(len, groups)), plan.rounded(int(windows.collection.sizes.max()))
    left = [np.asarray(x) for x in groups if windows.ids[x[0]] not in done]
    for series in left[jax.process_index() :: jax.process_count()]:
        work.folder.commit(_fit(work, windows, series, *shape))
        work.progress(f"{len(done):,} of {len(windows.ids):,} windows done")
    separate.wait_for_others(work)


def _fit(work: Work, windows: Windows, series: np.ndarray, room: int, steps: int) -> pd.DataFrame:
    setting = Setting(placement=Placement(work.devices, pooled=True))
    faults: dict[str, str] = {}
    while True:
        series = np.array([i for i in series if windows.ids[i] not in faults])
        data, more = windows.sound(series, work.model)
        faults |= more
        if data is None:
            return work.failed(faults)
        ids = list(data.ids or ())
        if (total := int(data.counts.sum())) < windows.fewest:
            reason = windows.too_little(total, data.observations.noun)
            return work.failed(faults | dict.fromkeys(ids, reason))
        data = replace(data, observations=data.observations.padded(steps))
        verdicts = pooled.solved(work, [data], setting, room)
        if spoilers := pooled.spoilers(ids, verdicts):
            faults |= spoilers
            continue
        rows = work.fitted(ids, data.counts, verdicts)
        rows = with_states(rows, data.observations, verdicts, work.method, room)
        return pd.concat([rows, *[work.failed(faults)] * bool(faults)])
