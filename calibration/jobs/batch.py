"""`batch`: fits that are committed to a folder as they finish."""

import hashlib
import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import DTypeLike

import jfilter as jf
from calibration.catalogue.form import Form, with_terms
from calibration.catalogue.formats import FORMATS
from calibration.catalogue.loading import load_job
from calibration.catalogue.registry import form_named, form_of
from calibration.data.dataset import Dataset
from calibration.data.files import Source
from calibration.data.writing import write_table
from calibration.fitting.holding import freed, hold, optional, with_sampling
from calibration.fitting.method import Method, Optimizer
from calibration.fitting.search import Progress
from calibration.jobs import devices as hardware
from calibration.jobs import hosts, manifest, pooled_windows, separate
from calibration.jobs import pooled as pooling
from calibration.jobs.edges import Rolling
from calibration.jobs.folder import Folder
from calibration.jobs.intake import Intake, first_guess, take_in
from calibration.jobs.windows import Windows, roll
from calibration.jobs.work import Work
from calibration.keywords import words_errors
from calibration.report.document import Report
from calibration.results import storage
from calibration.results.job import MANIFEST, RESULTS, Job
from calibration.results.params import to_params
from jfilter.core.layout import Layout
from jfilter.core.model import capability
from jfilter.core.parameters import settings_of
from jfilter.core.protocols import HasStates, Samples
from jfilter.core.steps import Observations
from jfilter.engines.particle.engine import GUIDED_PARTICLES

Record = dict[str, Any]
_DEFAULTS = 2  # the first edition filtered quotes by particles, and took no equity for a claim
_ENOUGH = 10  # observations in a window, however many parameters there are


@words_errors
def batch(
    model: str | jf.Model,
    data: Source | Dataset | Observations | list[Dataset | Observations],
    out: str | Path,
    *,
    pooled: bool = False,
    rolling: str | float | None = None,
    every: str | float | None = None,
    min_observations: int | None = None,
    states: int | None = None,
    fixed: str | Iterable[str] = (),
    free: str | Iterable[str] = (),
    starts: int = 4,
    optimizer: Optimizer = None,
    priors: Mapping[str, Callable[[Any], Array]] | None = None,
    penalty: Callable[[Any], Array] | None = None,
    max_steps: int = 1000,
    dtype: DTypeLike = np.float64,
    polish: bool = False,
    particles: int | None = None,
    seed: int | None = None,
    device: str = "auto",
    devices: int | None = None,
    memory: str | float | None = None,
    chunk: int | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    report: bool = True,
    progress: Progress | None = None,
    **options: Any,
) -> Job:
    """Fit every series, and write the results to `out`. The same call resumes a stopped job.

    Args:
        model: a name, as on the command line, or a model whose values are one of the starts.
        data: a long table, a folder of them or a frame; or observations, a `Dataset`, or a list of
            either. `options` are the reader's, such as `id` and `end`, and also `windows`, a table
            of one row per series, and for ratings `obligor`.
        pooled: one fit to all series, in place of one each.
        rolling, every: fit each series in each window of the length `rolling`, one every `every`
            (by default end to end), and add the filtered state at its end. For dates they are
            like `"1Y"`, `"6M"` or `"90D"`; for other times, numbers. With `pooled`, each window
            has one fit to all its series.
        min_observations: that a window needs. The default is one more than the free parameters,
            and at most 10.
        states: the number of regimes, factors or grid points of a model given by name.
        fixed: as in `fit`, or `"kappa=0.5"` to set the value too.
        free: optional parameters to fit as well, such as `"noise"`.
        starts, optimizer, priors, penalty, max_steps, dtype, polish: as in `fit`. A pooled job
            cannot use `"em"`.
        particles, seed: for the models that are filtered by simulation.
        device, devices: `auto`, `cpu` or `gpu`, and how many on this host; by default all.
        memory, chunk: each device's budget, such as `"4GB"`; or the series in a chunk outright.
        coordinator, processes, process_id: `HOST:PORT` of process 0, for a job on several hosts.
            Under SLURM's `srun` they are found by themselves.
        report: also write `report.html`.
    """
    if optimizer == "em" and pooled:
        raise jf.InputError(
            "a job runs 'em' for separate fits only; `fit` runs it on pooled series"
        )
    if chunk is not None and chunk < 1:
        raise jf.InputError(f"--chunk must be at least 1, got {chunk}")
    more = [free] if isinstance(free, str) else list(free)
    schedule = _rolling(rolling, every, min_observations)
    given = None if isinstance(model, str) else model
    form = form_named(model) if isinstance(model, str) else form_of(model)
    entries, say = [fixed] if isinstance(fixed, str) else list(fixed), progress or (lambda _: None)
    names = [entry.partition("=")[0] for entry in entries]
    settings = starts, optimizer, priors, penalty, max_steps, dtype, polish
    method = Method(names, *settings, from_model=given is not None)
    options = {name: x for name, x in options.items() if x is not None}
    hardware.prepare(device, devices)
    hosts.join(coordinator, processes, process_id)
    chosen, folder = tuple(hardware.choose(device, devices)), Folder(Path(out))
    budget = hardware.budget(memory, chosen[0])
    machines = hosts.together(lambda: manifest.machine(chosen))
    with jax.enable_x64(True), jax.default_device(chosen[0]), ExitStack() as stack:
        if schedule is not None:  # a window's row says why it has no state
            stack.enter_context(warnings.catch_warnings(action="ignore", category=jf.FilterWarning))
        work: Work
        record: Record = {}

        def prepare() -> str:
            nonlocal work, record
            if hosts.leads():
                stack.enter_context(folder.locked())
            say("reading")
            older = _defaults(folder) < _DEFAULTS
            reading = (
                replace(form, files=FORMATS["reports"])
                if older and form.files is FORMATS["firms"]
                else form
            )
            intake = take_in(reading, given, data, folder.path, options, schedule is not None)
            hardware.release_memory()
            extra: Record = {"pooled": pooled or None, "states": states, "particles": particles}
            whole, extra = intake, extra | {"free": more or None}
            if schedule is not None:
                intake = roll(whole, schedule, "end" not in options)
                extra |= {"rolling": str(schedule.length), "every": str(schedule.every)}
            first = _first_model(form, given, intake, states)
            first = with_terms(first, intake.collection.about)
            if lacking := {*optional(first, more, entries)} - first.parameters().keys():
                first = freed(first, lacking, next(whole.pieces(first)).observations)
            first = hold(first, entries, given is not None)
            first = with_sampling(first, particles, seed)
            if older and "particles" in settings_of(first) and not capability(first, Samples):
                first = with_sampling(first, GUIDED_PARTICLES, None)
            if isinstance(intake, Windows):
                free = Layout.of(first, names).degrees_of_freedom()
                intake.fewest = min_observations or min(free + 1, _ENOUGH)
                extra["min_observations"], intake.pooled = intake.fewest, pooled
            rest = chosen, budget, chunk, say, schedule is not None
            work = Work(first, method, intake, folder, *rest)
            used = to_params(first)[1].get("seed", seed or 0)
            same = manifest.identity(first, method, whole, used, options | extra)
            same["options"] |= {"fixed": entries} if entries else {}
            record = _open(work, same, machines, data)
            return _digest(same)

        if len(set(hosts.together(prepare))) > 1:
            raise jf.InputError("the processes were given different data or options")
        if len(set(hosts.together(lambda: _seen(folder)))) > 1:
            raise jf.InputError(f"every process must see the same folder {out}")
        about = work.intake.collection.about
        for note in about.notes:
            say(note)
        where = f"{len(chosen)} {chosen[0].platform} device{'s' * (len(chosen) > 1)}"
        where += f" in each of {len(machines)} processes" * (len(machines) > 1)
        resumed = f"; resuming, with {len(folder.done):,} done" * bool(folder.done)
        say(f"{len(work.intake.ids):,} {work.intake.noun} on {where}{resumed}.")
        if pooled and isinstance(work.intake, Windows):
            pooled_windows.run(work, work.intake)
        else:
            (pooling if pooled else separate).run(work)
        hosts.together(lambda: _finish(work, record) if hosts.leads() else None)
        job = load_job(folder.path, work.model)
        if report and hosts.leads():
            Report(job).save(folder.path)
    return job


def _rolling(
    rolling: str | float | None, every: str | float | None, fewest: int | None
) -> Rolling | None:
    if rolling is None:
        for option, value in (("--every", every), ("--min-observations", fewest)):
            if value is not None:
                raise jf.InputError(f"{option} needs --rolling, the length of the windows")
        return None
    if fewest is not None and fewest < 1:
        raise jf.InputError(f"--min-observations must be at least 1, got {fewest}")
    return Rolling.read(rolling, every)


def _widened(form: Form, model: jf.Model, windows: Windows, states: int | None) -> jf.Model:
    """Windows can need more parameters than whole series, as when one opens without a report."""
    with suppress(jf.InputError):
        if (sample := windows.sample()) is not None:
            other = form.guess(sample, **form.shape(states))
            return other if other.parameters().keys() > model.parameters().keys() else model
    return model


def _first_model(
    form: Form, given: jf.Model | None, intake: Intake, states: int | None
) -> jf.Model:
    if given is None:
        guess = first_guess(form, intake, form.shape(states))
        return _widened(form, guess, intake, states) if isinstance(intake, Windows) else guess
    if states not in (None, given.states if isinstance(given, HasStates) else None):
        raise jf.InputError(f"--states {states} does not agree with the given parameters")
    if Layout.of(given).flatten(given).ndim > 1:
        raise jf.InputError("a job starts from one set of parameters, not one per series")
    return given


def _open(work: Work, identity: Record, machines: list[Record], data: object) -> Record:
    """The manifest, which the first process checks against any earlier one, and writes."""
    if not hosts.leads():
        return {}
    earlier, about = work.folder.earlier(identity), work.intake.collection.about
    found = [device for machine in machines for device in machine["devices"]]
    run = {"versions": machines[0]["versions"], "devices": found}
    before = [x for x in earlier.get("runs", []) if x != run]
    record = {"format": storage.FORMAT, "kind": "batch", "status": "running", **identity, **run}
    source = Path(data).name if isinstance(data, str | Path) else None
    record |= {"runs": [*before, run], "source": source, "warnings": about.warnings}
    record["defaults"] = _defaults(work.folder)
    record["data"] = about.describe([]) | {"ids": None}
    work.folder.tidy()
    storage.write_json(record, work.folder.path / MANIFEST)
    return record


def _defaults(folder: Folder) -> int:
    """The edition of the defaults that a job began with. It ends with the same ones."""
    if not (folder.path / MANIFEST).is_file():
        return _DEFAULTS
    return int(storage.read_result(folder.path / MANIFEST).get("defaults", 1))


def _seen(folder: Folder) -> str:
    folder.refresh()
    return _digest([(folder.path / MANIFEST).exists(), sorted(folder.done)])


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _finish(work: Work, record: Record) -> None:
    refused = work.intake.refused
    rows = pd.concat([*work.folder.rows(), *[work.failed(refused)] * bool(refused)])
    rows = rows.drop_duplicates("id")
    rows = rows[rows["id"].isin([*work.intake.ids, *refused])]  # not an older spelling of an id
    rows = work.intake.labelled(rows)
    for suffix in ("parquet", "csv"):
        write_table(rows, work.folder.path / f"{RESULTS}.{suffix}")
    counts = {name: int(n) for name, n in rows["status"].value_counts().items()}
    record |= {"status": "finished", "n_series": rows["id"].nunique(), "counts": counts}
    record |= {"n_windows": len(work.intake.ids)} if work.states else {}
    storage.write_json(record, work.folder.path / MANIFEST)
