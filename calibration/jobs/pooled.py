"""One fit to all series, which are spread over every device of every host."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from calibration.data.dataset import Dataset
from calibration.fitting.placement import Placement
from calibration.fitting.search import Setting
from calibration.fitting.solver import solve
from calibration.fitting.verdict import Verdicts
from calibration.jobs import devices, hosts, plan
from calibration.jobs.folder import Checkpoint
from calibration.jobs.work import Work
from calibration.results.storage import FIT_FILE
from jfilter import InputError, Status

_HOPELESS = (Status.IMPOSSIBLE, Status.NONFINITE, Status.UNRESOLVED)


def run(work: Work) -> None:
    """The rows are committed last, and all at once: with them the job is done."""
    intake, folder = work.intake, work.folder
    everywhere = jax.devices(work.devices[0].platform) if jax.process_count() > 1 else work.devices
    keeper = Checkpoint(folder.path, hosts.leads())
    setting = Setting(work.progress, Placement(tuple(everywhere), pooled=True), keeper)
    while left := [i for i in intake.order if intake.ids[i] not in folder.done]:
        buckets = plan.buckets(np.array(left), intake.collection.sizes)
        found = [intake.sound(bucket.series, work.model) for bucket in buckets]
        faults = {name: why for _, each in found for name, why in each.items()}
        batches = [data for data, _ in found if data is not None]
        if not sum(data.counts.sum() for data in batches):
            raise InputError(next(iter(faults.values()), "there are no observations to fit"))
        verdicts = solved(work, batches, setting)
        ids = [name for data in batches for name in data.ids]
        if not (hopeless := spoilers(ids, verdicts)):
            counts = np.concatenate([data.counts for data in batches])
            about = replace(intake.collection.about, ids=ids)
            fit = verdicts.fit(0, about, range(len(ids)), int(counts.sum()), bool(work.method.term))
            rows = [work.fitted(ids, counts, verdicts), *[work.failed(faults)] * bool(faults)]
            _commit(work, pd.concat(rows), lambda fit=fit: fit.save(folder.path / FIT_FILE))
        else:
            _commit(work, work.failed(hopeless), keeper.clear)
    keeper.clear()


def solved(work: Work, batches: list[Dataset], setting: Setting, room: int = 0) -> Verdicts:
    try:
        return solve(work.model, batches, False, work.method, setting, room=room)
    except Exception as error:
        if not devices.out_of_memory(error):
            raise
        raise InputError("out of memory: a pooled fit needs more devices, or --float32") from None


def spoilers(ids: list[str], verdicts: Verdicts) -> dict[str, str]:
    """Series that are impossible under every start, and so leave the others without a fit."""
    codes = zip(ids, verdicts.codes[0].tolist(), strict=True)
    found = {name: Status(code).message for name, code in codes if code in _HOPELESS}
    return {} if verdicts.started[0] or len(found) == len(ids) else found


def _commit(work: Work, rows: pd.DataFrame, first: Callable[..., None]) -> None:
    def write() -> None:
        if hosts.leads():
            first()
            work.folder.commit(rows)

    hosts.together(write)
    work.folder.done.update(rows["id"])
