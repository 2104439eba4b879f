"""`forecast`: the law of the coming defaults, and of what they lose."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jfilter as jf
from calibration.catalogue.loading import Kind, Saved, with_posterior
from calibration.catalogue.registry import name_of
from calibration.data.dataset import Dataset, as_dataset
from calibration.data.panels import PanelData
from calibration.forecasting import averaging, inputs, panels, routes
from calibration.forecasting.averaging import States
from calibration.forecasting.book import Book, Question, Scenario
from calibration.forecasting.dates import when
from calibration.forecasting.draws import Data, Uncertainty
from calibration.forecasting.fitted import fitted
from calibration.forecasting.futures import PATHS
from calibration.forecasting.inputs import Amounts, Numbers, Paths
from calibration.forecasting.laws import Law
from calibration.forecasting.results import Forecast
from calibration.keywords import words_errors
from calibration.results import storage
from calibration.results.estimate import SOUND
from calibration.results.fit import Fit
from calibration.results.params import plain
from jfilter.core.arrays import cast
from jfilter.core.protocols import grade_labels

QUANTILES = "0.05", "0.5", "0.95", "0.99"
_MOST_LISTED, _RISKIEST, _NOTABLE_ERROR = 20_000, 5, 0.05
_RISK_NEUTRAL = (
    "The model's curves are risk-neutral, so these probabilities hold a risk premium and overstate "
    "the defaults to expect."
)


@words_errors
def forecast(
    result: Fit | jf.Model | str | Path,
    horizons: Numbers = 1.0,
    *,
    exposure: Numbers | None = None,
    pool: Numbers | None = None,
    amounts: Amounts | None = None,
    lgd: float | str | None = None,
    levels: Numbers = (0.95, 0.99, 0.999),
    scenario: Paths | None = None,
    regime: int | None = None,
    stay: float | str | None = None,
    uncertainty: Uncertainty = "none",
    draws: int = 200,
    data: Data = None,
    paths: int = PATHS,
    seed: int = 0,
    model: Kind = None,
) -> Forecast:
    """The defaults from the end of a result's window to each horizon, summed over its series.

    Args:
        result: a `Fit`; the file or folder of a saved fit or filter run; or a model, with `data`.
        horizons: in the model's unit of time, or as `"6M,2Y"`.
        exposure, pool: a constant exposure, or the names of a closed pool, for each series; one
            number for each type or living grade. By default, what was at risk as the data ended.
        amounts: at risk on each name: a number, an array, or a table with the column `amount` and
            any of `lgd`, `grade` and `id`. For a panel it may name a column of the data.
            This, or `lgd`, adds the law of the loss.
        lgd: the share of an amount that a default loses. By default the table's, or else 0.6.
        levels: of the value at risk and the expected shortfall.
        scenario: values of the covariates by name, or a table of their paths by `horizon` or date.
            A name that ends in `+` gives a change from the last value.
        regime, stay: begin in this regime, counted from 0, and keep it for this long.
        uncertainty, draws: `"normal"`, `"posterior"` or a `Sample` averages over this many draws of
            the parameters. The data are filtered again at each.
        data: those of the fit, if they are needed and it does not name their file.
        paths, seed: for what has to be simulated.
        model: as in `load`.
    """
    times, chosen = inputs.lengths(horizons, "--horizons"), inputs.numbers(levels, "--levels")
    averaging.check(uncertainty, draws)
    if not ((chosen > 0) & (chosen < 1)).all():
        raise jf.InputError(f"--levels must be between 0 and 1, as 0.99 or 99%; got {levels!r}")
    if not 100 <= paths <= 10**6:
        raise jf.InputError(f"--paths must be from 100 to 1,000,000, got {paths}")
    if stay is not None and regime is None:
        raise jf.InputError("--stay is the time for which a --regime is kept, so give that too")
    with jax.enable_x64(True):
        saved = _saved(result, data, model)
        states, panel = States([(saved.model, saved.posterior)]), None
        if isinstance(saved.model, panels.HasObligors):
            if exposure is not None or pool is not None:
                raise jf.InputError("a panel has its own obligors, so give no --exposure or --pool")
            data, amounts = _panel_data(saved, result, data, amounts, model)
            panel = _obligor_names(data)
        if uncertainty != "none":
            if saved.kind != "fit" or isinstance(result, jf.Model):
                raise jf.InputError("--uncertainty needs a fit; given parameters have no error")
            source = fitted(result, model)
            data = source.data(data)
            states = averaging.at_draws(source, data, uncertainty, draws, seed)
        count, types = len(saved.posterior.time), inputs.type_names(saved.model, saved.data)
        ids = saved.data.get("ids") or [str(i) for i in range(count)]
        living, alone = types[:-1] if grade_labels(saved.model) else types, False
        if panel is not None:
            books = panels.books_at(as_dataset(data).observations, saved.posterior.time)
            books, notes = inputs.with_own_losses(books, amounts, lgd, panel)
        else:
            books, alone = (
                _books(saved, result, data, model, exposure, pool),
                routes.is_one_name(saved.model),
            )
            books, notes = inputs.with_losses(books, amounts, lgd, living, ids, alone)
            if pool is not None and books[0].sizes.sum() != inputs.numbers(pool, "--pool").sum():
                raise jf.InputError("--pool and --amounts give different numbers of names")
        plan, said = _scenario(saved, scenario, regime, stay)
        rng, each = np.random.default_rng(seed), max(paths // len(states.pairs), 100)
        question = Question(times, plan, rng, each)
        laws = routes.averaged(routes.look_ahead(*x, books, question) for x in states.pairs)
    notes = [inputs.described(books, types), *notes, *said, states.note]
    if np.ptp(saved.posterior.time) > 1e-9:
        notes.insert(1, "The series end at different times, and each is forecast from its own end.")
    record = _record(saved, states, laws, times, chosen, notes)
    table = None
    if len(books) > 1:
        record["series"] = [_series(*x) for x in zip(ids, laws.by_series, strict=True)]
    if panel is not None:
        table = _obligor_table(books, laws, times, panel, ids)
        top = zip(
            table["obligor"][:_RISKIEST], table.iloc[:_RISKIEST, -len(times) :].values, strict=True
        )
        record["riskiest"] = [{"id": x, "default_probability": y.tolist()} for x, y in top]
    elif alone:
        table = _table({"id": ids}, times, np.array([[x.mean for x in y] for y in laws.by_series]))
    elif len(types) > 1 and len(books) == 1 and (chances := laws.chances[0]) is not None:
        table = _table({"grade": living}, times, chances.T[: len(living)])
        for entry, row in zip(record["forecast"], chances.tolist(), strict=True):
            entry["default_probabilities"] = dict(zip(living, row, strict=False))
    return Forecast(record, laws.counts, laws.losses, table)


def _saved(result: Fit | jf.Model | str | Path, data: Data, kind: Kind) -> Saved:
    if isinstance(result, jf.Model):
        if data is None or isinstance(data, str | Path):
            raise jf.InputError("a model at given parameters needs its observations as `data`")
        routes.check(result)
        dataset = as_dataset(data)
        run = averaging.filtered(result, dataset.observations)
        if run.status.any():
            raise jf.InputError(f"the filter fails: {jf.Status(int(run.status.max())).message}")
        about = dataset.describe(range(len(run.status)))
        saved = Saved("filter", name_of(result), result, run.posterior, "ok", None, about)
    elif isinstance(result, Fit | str | Path):
        saved = with_posterior(result, kind)
        routes.check(saved.model)
    else:
        raise jf.InputError(f"expected one fit, a folder or a model; got {type(result).__name__}")
    if any(np.isnan(x).all() for x in jax.tree.leaves(saved.posterior.mean)):
        raise jf.InputError("the result's filter failed; see its status and warnings")
    model, posterior = cast(jax.device_get((saved.model, saved.posterior)), np.float64)
    return saved._replace(model=model, posterior=posterior)


def _missing_books(
    saved: Saved,
    result: Fit | jf.Model | str | Path,
    data: Data,
    kind: Kind,
    sizes: Sequence[object],
) -> list[Book]:
    """For a result that does not say what was at risk: an older one, or one without data."""
    model, count = saved.model, len(saved.posterior.time)
    rated, given = bool(grade_labels(model)), any(x is not None for x in sizes)
    needs_more = model.observes is jf.Counts or model.size_of("covariates") > 0
    try:
        if saved.kind != "fit" or isinstance(result, jf.Model):
            raise jf.InputError("it is no fit")
        return inputs.books_from(fitted(result, kind).data(data).at_risk)
    except jf.InputError as error:
        if data is not None or needs_more or not (rated or given):
            advice = "run it again" if needs_more else "give --exposure or --pool"
            raise jf.InputError(
                f"the result does not say what was at risk, and {error}; or {advice}"
            ) from None
    return [Book(np.append(np.ones(model.event_types() - rated), [0] * rated), True)] * count


def _books(
    saved: Saved,
    result: Fit | jf.Model | str | Path,
    data: Data,
    kind: Kind,
    exposure: Numbers | None,
    pool: Numbers | None,
) -> list[Book]:
    own = inputs.own_books(saved.model, saved.data, len(saved.posterior.time))
    own = own or _missing_books(saved, result, data, kind, (exposure, pool))
    if pool is not None and inputs.is_population(own):
        raise jf.InputError(
            "the fit had no exposure, so its intensity is that of the whole population and not of "
            "a name. Fit with --exposure or --pool; or give --exposure here, as a multiple of it"
        )
    return inputs.resized(own, saved.model, exposure, pool)


def _panel_data(
    saved: Saved,
    result: Fit | jf.Model | str | Path,
    data: Data,
    amounts: Amounts | None,
    kind: Kind,
) -> tuple[Dataset, Amounts | None]:
    """The rows, which hold the obligors; and the amounts, unless they are a column of those."""
    column = isinstance(amounts, str) and inputs.is_table(amounts) and not Path(amounts).is_file()
    unread = data is None or isinstance(data, str | Path)
    if column and not unread:
        raise jf.InputError(f"{amounts!r} is no file; read the panel with it as its `amount`")
    if not unread:
        if not (dataset := as_dataset(data)).is_that_of(saved.data):
            raise jf.InputError("these are not the data of the result")
        return dataset, amounts
    if saved.kind != "fit" or isinstance(result, jf.Model):
        raise jf.InputError("a filter run of a panel does not name its obligors; forecast a fit")
    source = fitted(result, kind)
    if column:
        reading = source.fit.data.get("source", {})
        reading = reading | {"options": reading.get("options", {}) | {"amount": amounts}}
        source = source._replace(fit=replace(source.fit, data=saved.data | {"source": reading}))
    return source.data(data), None if column else amounts


def _obligor_names(data: Dataset) -> list[str]:
    if isinstance(data, PanelData):
        return data.obligors
    return [*map(str, range(int(data.observations.obligors.max()) + 1))]


def _obligor_table(
    books: list[Book], laws: routes.Laws, times: np.ndarray, names: list[str], ids: list[str]
) -> pd.DataFrame:
    """The riskiest first."""
    tables = []
    for name, book, chances in zip(ids, books, laws.chances, strict=True):
        keys: dict[str, Any] = {"id": name} if len(books) > 1 else {}
        keys["obligor"] = np.array(names, object)[book.obligors]
        keys |= {} if book.losses is None else {"loss_at_default": book.by_name()}
        tables.append(
            _table(keys, times, np.zeros((0, len(times))) if chances is None else chances.T)
        )
    table = pd.concat(tables)
    return table.sort_values(table.columns[-1], ascending=False, kind="stable", ignore_index=True)


def _scenario(
    saved: Saved, source: Paths | None, regime: int | None, stay: float | str | None
) -> tuple[Scenario, list[str]]:
    names = saved.data.get("covariates") or [*map(str, range(saved.model.size_of("covariates")))]
    if isinstance(saved.model, panels.HasObligors):
        names = saved.model.feature_names()
    now = float(np.max(saved.posterior.time))
    plan, notes = inputs.read_scenario(source, names, saved.data.get("origin"), now)
    if regime is None:
        return plan, notes
    kept = 0.0 if stay is None else inputs.length(stay, "--stay")
    then = f"is kept there for {kept:g}" if kept else "moves on freely"
    notes.append(f"Scenario: the hidden state begins in regime {regime}, and {then}.")
    return plan._replace(regime=regime, stay=kept), notes


def count_entry(law: Law) -> dict[str, Any]:
    """The mean and quantiles of a count, for JSON."""
    points = (int(x) if x < np.inf else None for x in law.quantile(np.array(QUANTILES, float)))
    return {"mean": plain(law.mean), "quantiles": dict(zip(QUANTILES, points, strict=True))}


def horizon_entries(
    counts: Sequence[Law], times: np.ndarray, now: float, origin: str | None
) -> list[dict[str, Any]]:
    return [
        {"horizon": time}
        | ({"date": when(now, origin, time)} if origin else {})
        | count_entry(law)
        | plain({"sd": law.sd, "error": law.cdf_error()})
        for time, law in zip(times.tolist(), counts, strict=True)
    ]


def _loss_entry(law: Law, levels: np.ndarray, rounded: bool) -> dict[str, Any]:
    def error(level: float) -> float:
        slack = law.cdf_error(level) * (law.cdf_error() > 1e-6)
        low, high = law.quantile([level - slack, min(level + slack, 1 - 1e-9)])
        return float(f"{(high - low) / 2 + law.unit * rounded:.2g}") if high < np.inf else np.inf

    by_level: dict[str, Callable[[float], float | np.ndarray]]
    by_level = {"value_at_risk": law.quantile, "value_at_risk_error": error}
    by_level["expected_shortfall"] = law.shortfall
    found = {
        name: {f"{x:.10g}": float(function(x)) for x in levels}
        for name, function in by_level.items()
    }
    return plain({"expected_loss": law.mean, "sd": law.sd, **found, "error": law.cdf_error()})


def _record(
    saved: Saved,
    states: States,
    laws: routes.Laws,
    times: np.ndarray,
    levels: np.ndarray,
    notes: list[str],
) -> dict[str, Any]:
    now, origin = float(np.max(saved.posterior.time)), saved.data.get("origin")
    entries = horizon_entries(laws.counts, times, now, origin)
    for entry, law in zip(entries, laws.counts, strict=True):
        short = len(law.probabilities) <= _MOST_LISTED
        entry["probabilities"] = law.probabilities.tolist() if short else None
    for entry, law, count in zip(entries, laws.losses or (), laws.counts, strict=False):
        rounded = not np.isclose(law.mean, law.unit * count.mean, rtol=1e-9)
        entry["loss"] = _loss_entry(law, levels, rounded)
    usable = saved.status in (*SOUND, "ok")
    warnings = [f"The saved result has the status {saved.status!r}."] * (not usable)
    warnings += [*states.warnings, *[_RISK_NEUTRAL] * inputs.is_quoted(saved.model, saved.data)]
    if beyond := laws.counts[-1].beyond:
        warnings.append(
            f"With probability {beyond:.2g} the count passes {laws.counts[-1].values[-1]:,.0f}, "
            "where it is not followed; so it has no mean here. The process may be explosive."
        )
    if (error := max(x.error for x in laws.counts)) > _NOTABLE_ERROR:
        warnings.append(f"The law may be off by {error:.2g}; give the model a finer grid.")
    return storage.heading("forecast", saved.name, saved.model) | {
        "status": "ok" if usable else "failed",
        "warnings": warnings,
        "as_of": when(now, origin) if origin else f"time {now:g}",
        "time": now,
        "uncertainty": states.method,
        "method": "; ".join(laws.methods) or "nothing is at risk",
        "notes": notes,
        "forecast": entries,
    }


def _series(name: str, counts: list[Law]) -> dict[str, Any]:
    entries = [count_entry(x) for x in counts]
    return {"id": name} | {key: [x[key] for x in entries] for key in entries[0]}


def _table(keys: dict[str, Any], times: np.ndarray, chances: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(keys | {f"pd_{t:g}": x for t, x in zip(times, chances.T, strict=True)})
