"""Simulations as the tables that the readers take, with the hidden truth in a last column."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

import jfilter as jf
from calibration.data.tenors import tenor_label
from jfilter.core.arrays import cast
from jfilter.core.model import capability
from jfilter.core.protocols import HasSurvival
from jfilter.engines.bridge.bond import QuotesBond
from jfilter.engines.chain.migration import MigrationModel
from jfilter.observations.ratings import DEFAULT


def event_rows(model: jf.Model, key: Array, end: float, paths: int, **design: Any) -> pd.DataFrame:
    """One row per event. A series without any has one row with a blank time."""
    events, truth = jf.simulate(model, key, end=end, paths=paths, **design)
    assert truth.at_events is not None
    listed = events.marks >= 0
    listed[events.counts == 0, -1] = True
    series, step = np.nonzero(listed)
    real = events.marks[series, step] >= 0
    hidden = np.full(len(series), np.nan)
    hidden[real] = truth.at_events[~np.isnan(truth.at_events)]
    table: dict[str, Any] = {
        "id": series,
        "time": np.where(real, events.times[series, step], np.nan),
    }
    if events.types > 1:
        table["type"] = pd.Series(events.marks[series, step]).where(real).astype("Int64")
    return pd.DataFrame({**table, "start": 0.0, "end": end, "hidden": hidden})


def signal_rows(model: jf.Model, key: Array, end: float, paths: int, **design: Any) -> pd.DataFrame:
    """One row per sample or event, and one for any value at the start."""
    data, truth = jf.simulate(model, key, end=end, paths=paths, **design)
    sampled = ~np.isnan(data.values[..., 0])
    series, step = np.nonzero(sampled | (data.marks >= 0))
    names = [f"value{i + 1}" for i in range(data.values.shape[-1])]
    table = pd.DataFrame(data.values[series, step], columns=names if len(names) > 1 else ["value"])
    opening = pd.DataFrame(
        data.previous[np.arange(paths), sampled.argmax(axis=1)], columns=table.columns
    )
    opening = opening.assign(id=np.arange(paths), time=0.0).dropna()
    hidden = np.full(sampled.shape, np.nan)
    hidden[sampled] = np.atleast_3d(truth.values)[..., 0].ravel()
    more = {"event": data.marks[series, step] + 1} if np.any(data.exposure) else {}
    table = table.assign(
        id=series, time=data.times[series, step], **more, hidden=hidden[series, step]
    )
    table = pd.concat([opening, table]).sort_values(["id", "time"], kind="stable")
    return table[["id", "time", *table.columns.drop(["id", "time"])]]


def rate_rows(model: jf.Model, key: Array, end: float, paths: int, **design: Any) -> pd.DataFrame:
    """`signal_rows` with the unit in a column, since rates may be of any size."""
    table = signal_rows(model, key, end, paths, **design)
    table.insert(len(table.columns) - 1, "unit", "fraction")
    return table


def equity_rows(model: jf.Model, key: Array, end: float, paths: int) -> pd.DataFrame:
    names = {"value1": "market_cap", "value2": "liabilities", "value3": "rate %"}
    return signal_rows(model, key, end, paths).rename(columns=names)


def curve_rows(
    unit: str, model: Any, key: Array, end: float, paths: int, **design: Any
) -> pd.DataFrame:
    """`signal_rows` with headers that give each column's maturity, basis and unit."""
    table = signal_rows(model, key, end, paths, **design)
    names = [name for name in table.columns if name.startswith("value")]
    table[names] *= 1e4 if unit == "bp" else 100
    headers = (f"{tenor_label(x)} {unit}" for x in model.maturities)
    return table.rename(columns=dict(zip(names, headers, strict=True)))


def firm_rows(model: jf.Model, key: Array, end: float, paths: int) -> pd.DataFrame:
    """One row per date, jump or default."""
    data, truth = jf.simulate(model, key, end=end, paths=paths)
    series, step = np.nonzero(~np.isnan(data.values).all(axis=-1) | (data.marks >= 0))
    times, marks, delayed = data.times[series, step], data.marks[series, step], data.types > 1
    reported = "assets", "news", "signal", "market_cap", "rate"
    names = ("price", "assets", "factor") if delayed else reported
    table = {
        name: np.exp(values) if name in ("price", "assets", "market_cap") else values
        for name, values in zip(names, data.values[series, step].T, strict=False)
        if not np.isnan(values).all()
    }
    table |= {"liabilities": np.ones(len(times))} if "market_cap" in table else {}
    table |= {"event": (marks == 0).astype(int)} if delayed else {}
    index = np.minimum(np.searchsorted(truth.times, times), len(truth.times) - 1)
    hidden = np.where(truth.times[index] == times, truth.values[series, index], np.nan)
    table |= {"default": (marks == data.types - 1).astype(int), "hidden": hidden}
    return pd.DataFrame({"id": series, "time": times, **table})


def path_rows(model: jf.Model, key: Array, end: float, paths: int) -> pd.DataFrame:
    """One row per sample. A compound bridge's truth is its occupation, which is given."""
    data, truth = jf.simulate(model, key, end=end, paths=paths)
    series, step = np.nonzero(~np.isnan(data.values[..., 0]))
    values = dict(zip(("value", "occupation"), data.values[series, step].T, strict=False))
    hidden = (
        {} if "occupation" in values else {"hidden": np.atleast_3d(truth.values)[..., 0].ravel()}
    )
    return pd.DataFrame({"id": series, "time": data.times[series, step], **values, **hidden})


def bond_rows(model: jf.Model, key: Array, end: float, paths: int) -> pd.DataFrame:
    """Where prices can end in a default, that has a row of its own."""
    if not capability(model, QuotesBond):
        return path_rows(model, key, end, paths)
    if not capability(model, HasSurvival):
        return path_rows(model, key, end, paths).rename(columns={"value": "price"})
    data, truth = jf.simulate(model, key, end=end, paths=paths)
    struck = data.marks >= 0
    listed = struck | ~np.isnan(data.values[..., 0])
    listed[~listed.any(axis=1), -1] = True
    series, step = np.nonzero(listed)
    prices = data.values[series, step, 0]
    hidden = truth.values[series, step.clip(max=len(truth.times) - 1)] + 0 * prices
    table = {"id": series, "time": data.times[series, step], "price": prices}
    return pd.DataFrame(table | {"default": 1 * struck[series, step], "end": end, "hidden": hidden})


def count_rows(model: jf.Model, key: Array, end: float, paths: int, **design: Any) -> pd.DataFrame:
    panel, truth = jf.simulate(model, key, end=end, paths=paths, **design)
    series, step, grade = np.indices(panel.obligors.shape).reshape(3, -1)
    counts = {name: getattr(panel, name).ravel().astype(int) for name in ("obligors", "defaults")}
    place = {"id": series, "time": (panel.times - panel.spans)[series, step], "grade": grade}
    return pd.DataFrame({**place, **counts, "hidden": truth.values[series, step]})


def rating_rows(model: MigrationModel, key: Array, end: float, paths: int) -> pd.DataFrame:
    """One economy of `paths` obligors, spread evenly over the grades."""
    living = len(model.ratings) - (model.ratings[-1] == DEFAULT)
    population = np.bincount(np.arange(paths) % living, minlength=len(model.ratings))
    with jax.enable_x64(True):
        (rows,), _ = (
            cast(model, float).broadcast(1).engine.sample_rows(key, 0.0, end, 1, population, None)
        )
    return pd.DataFrame(dict(zip(("id", "time", "rating"), rows, strict=True))).assign(
        start=0.0, end=end
    )
