"""Plots. They use no global state of matplotlib, and never read users' text as a formula."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

import jfilter as jf
from calibration.data.clock import dates_from
from calibration.data.dataset import Dataset
from calibration.forecasting.laws import Law
from calibration.report import panels
from calibration.report.states import SMOOTHED, States

MOST_LINES, MOST_PANELS = 12, 12
_BINS, _LABEL = 100, 40
_UNITS = {"survival": (1, ""), "spread": (1e4, ", bp"), "zero_yield": (100, ", %")}


def history(
    data: Dataset, series: int, at: np.ndarray, state: States, columns: tuple[str, ...] = ()
) -> Figure:
    """One series' data, above each part of its state."""
    names = [x for x in state if not x.startswith(SMOOTHED) and not x.endswith(("_sd", "05", "95"))]
    figure, axes = _panels(1 + len(names), 1, 2.1, sharex=True)
    _data(axes[0], data, series, columns)
    times = _dated(data, at[series])
    for axis, name in zip(axes[1:], names, strict=True):
        get = {k: x[series].reshape(len(times), -1) for k, x in state.items()}
        parts, lines = get[name].shape[1], []
        for k in range(min(parts, MOST_LINES)):
            lines += axis.plot(times, get[name][:, k], linewidth=1.1, color=f"C{k}")
            if f"{name}_q05" in get:
                band = (get[f"{name}_{end}"][:, k] for end in ("q05", "q95"))
                axis.fill_between(times, *band, color=f"C{k}", alpha=0.2, linewidth=0)
            if SMOOTHED + name in get:
                color = f"C{k}" if parts > 1 else "black"
                axis.plot(times, get[SMOOTHED + name][:, k], "--", linewidth=0.8, color=color)
        axis.set_ylabel(name.replace("_", " "))
        _legend(axis, lines, range(parts))
    _time_axis(axes[-1], data.origin)
    return figure


def fans(
    laws: list[list[Law]], ahead: np.ndarray, ends: np.ndarray, origin: str | None, names: list[str]
) -> Figure:
    """For each series, the bands of its count from its end on."""
    across = min(len(laws), 2)
    figure, axes = _panels(-(-len(laws) // across), across, 3.2 if across == 1 else 2.4)
    levels = [0.01, 0.05, 0.25, 0.75, 0.95, 0.99]
    for axis, counts, end, name in zip(axes, laws, ends, names, strict=False):
        times = _on_clock(origin, end + np.append(0, ahead))
        points = np.array([np.zeros(7), *([*x.quantile(levels), x.mean] for x in counts)])
        points = np.where(np.isfinite(points), points, np.nan).T
        for k, share in enumerate(("98%", "90%", "50%")):
            shade = {"color": ("#dbe7f3", "#aec9e3", "#76a5d0")[k], "linewidth": 0}
            axis.fill_between(times, points[k], points[5 - k], label=share, **shade)
        axis.plot(times, points[6], color="#123a5f", linewidth=1.5, label="mean")
        axis.set(ylabel="defaults so far", xlim=times[[0, -1]], ylim=(0, None))
        axis.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        axis.set_title(_short(name) if len(laws) > 1 else "", fontsize=10, parse_math=False)
        _time_axis(axis, origin)
    axes[0].legend(loc="upper left", frameon=False, fontsize=8, reverse=True)
    for axis in axes[len(laws) :]:
        axis.remove()
    return figure


def backtest(record: dict[str, Any]) -> Figure:
    rows, origin = pd.json_normalize(record["origins"]), record["data"]["origin"]
    figure, (upper, lower) = _panels(2, 1, 2.5, sharex=True)
    times = _on_clock(origin, rows["time"].to_numpy())
    low, middle, high = (rows[f"quantiles.{x}"].astype(float) for x in ("0.05", "0.5", "0.95"))
    width = float(np.clip(250 / len(rows), 1, 10))
    upper.vlines(times, low, high, color="#aec9e3", linewidth=width, label="90% interval")
    upper.plot(times, middle, "_", color="#123a5f", markersize=width, label="median")
    for inside, color, label in ((True, "black", "outcome"), (False, "C3", "outside")):
        if (chosen := (rows["covered"] == inside).to_numpy()).any():
            upper.plot(times[chosen], rows["outcome"][chosen], "o", color=color, ms=4, label=label)
    upper.set_ylabel("defaults")
    leads = {x: (rows["log_score"] - rows[f"baselines.{x}"]).cumsum() for x in record["baselines"]}
    for name, lead in leads.items():
        lower.plot(times, lead, ".-", linewidth=1.1, label=f"over {name}")
    if max(abs(x).max() for x in leads.values()) > 50:
        lower.set_yscale("symlog", linthresh=10)
        lower.yaxis.set_major_formatter("{x:g}")
    lower.axhline(0, color="black", linewidth=0.8)
    lower.set_ylabel("lead in log score")
    for axis in (upper, lower):
        axis.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    _time_axis(lower, origin)
    lower.set_xlabel("origin")
    return figure


def _time_axis(axis: Axes, origin: str | None) -> None:
    if origin is None:
        axis.set_xlabel("time")
        axis.ticklabel_format(axis="x", useOffset=False)
    else:
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(axis.xaxis.get_major_locator()))


def _on_clock(origin: str | None, times: np.ndarray) -> np.ndarray:
    return times if origin is None else dates_from(origin, np.asarray(times))


def _dated(data: Dataset, times: np.ndarray) -> np.ndarray:
    return _on_clock(data.origin, times)


def _data(axis: Axes, data: Dataset, series: int, columns: tuple[str, ...]) -> None:
    one = data.observations[series]
    times = np.asarray(one.times[0], float)
    if isinstance(one, jf.Counts):
        values, label = one.defaults[0] / np.where(one.obligors[0], one.obligors[0], np.nan), "rate"
    elif isinstance(one, jf.Panel):
        ends, rates = panels.default_rates(one)
        axis.plot(_dated(data, ends), rates, ".-", lw=0.7, markersize=4)
        axis.set_ylabel("defaults per\ntime at risk")
        return
    elif isinstance(one, jf.Signals):
        values, label = one.values[0], "data"
        events = _dated(data, times[one.marks[0] >= 0])
        axis.plot(events, [0.04] * len(events), "k|", transform=axis.get_xaxis_transform())
    else:
        window = float(one.start[0]), float(one.end[0])
        counts, edges = np.histogram(times[one.marks[0] >= 0], _BINS, window)
        heights = np.append(counts, 0)
        axis.fill_between(_dated(data, edges), heights, step="post", color="0.45", lw=0)
        unit = " years" * (data.origin is not None)
        axis.set_ylabel(f"events in\n{edges[1] - edges[0]:.2g}{unit}")
        return
    labels = columns or (data.labels if len(data.labels or ()) == values.shape[1] else None)
    used, lines = np.flatnonzero(~np.isnan(values).all(axis=0)), []
    for column in values.T[used[:MOST_LINES]]:
        seen = ~np.isnan(column)
        style = ".-" if seen.sum() < _BINS else "-"
        lines += axis.plot(_dated(data, times[seen]), column[seen], style, lw=0.7, markersize=4)
    axis.set_ylabel(columns[used[0]] if columns and len(used) == 1 else label)
    _legend(axis, lines, [labels[i] if labels else f"column {i}" for i in used])


def waiting_times(residuals: np.ndarray) -> Figure:
    figure, (left, right) = _panels(1, 2, 3.2)
    count, law = len(residuals), -np.expm1(-residuals)
    shown = np.unique(np.linspace(0, count - 1, 2000).astype(int))
    ends, room = np.array([0, 1]), 1.358 / np.sqrt(count)  # the KS test's 5% limit
    left.fill_between(ends, ends - room, ends + room, color="0.88", linewidth=0)
    left.plot((shown + 0.5) / count, np.sort(law)[shown])
    left.set(xlabel="share expected", ylabel="share observed", xlim=ends, ylim=ends)
    right.plot(law[:-1][shown[:-1]], law[1:][shown[:-1]], ".", markersize=3)
    right.set(xlabel="one wait", ylabel="the next", xlim=ends, ylim=ends)
    return figure


def forecast_errors(columns: list[dict[str, Any]]) -> Figure:
    rows = columns[: 2 * MOST_LINES]
    figure, axes = _panels(1, 3, 1.0 + 0.25 * len(rows), sharey=True)
    places, room = np.arange(len(rows)), 1.96 / np.sqrt([row["count"] for row in rows])
    ideals = {"mean": (0, room), "sd": (1, room / np.sqrt(2)), "autocorrelation": (0, room)}
    for axis, (key, (ideal, half)) in zip(axes, ideals.items(), strict=True):
        axis.barh(places, 2 * half, 0.6, ideal - half, color="0.88")
        axis.axvline(ideal, color="black", linewidth=0.8)
        axis.plot(np.array([row[key] for row in rows], float), places, "o")
        axis.set_xlabel(key)
        axis.use_sticky_edges = False
    axes[0].set_yticks(places, [_short(x["column"]) for x in rows], parse_math=False)
    axes[0].set_ylim(len(rows) - 0.3, -0.7)
    return figure


def curves(table: pd.DataFrame) -> Figure:
    names = [name for name in _UNITS if name in table]
    figure, axes = _panels(1, len(names), 3.2)
    groups = list(table.groupby(["id", "grade"], sort=False))
    several = table["id"].nunique() > 1
    labels = [", ".join(str(x) for x in key[not several :] if x != "") for key, _ in groups]
    for axis, name in zip(axes, names, strict=True):
        (scale, unit), lines = _UNITS[name], []
        if table["horizon"].nunique() == 1:
            values = scale * table[name][:MOST_LINES]
            places, horizon = range(len(values)), table["horizon"].iloc[0]
            axis.bar(places, values, 0.5)
            axis.set_xticks(places, [*map(_short, labels[:MOST_LINES])], parse_math=False)
            axis.set(xlabel=f"at maturity, {horizon:.3g} ahead", xlim=(-1, len(values)))
        else:
            for _, rows in groups[:MOST_LINES]:
                lines += axis.plot(rows["horizon"], scale * rows[name])
            axis.set_xlabel("horizon")
        axis.set_ylabel(name.replace("_", " ") + unit)
    _legend(axes[-1], lines, labels)
    return figure


def distributions(estimates: pd.DataFrame) -> Figure:
    """Histograms, on a logarithmic axis where the values span orders of size."""
    names = list(estimates)[:MOST_PANELS]
    across = min(len(names), 3)
    figure, axes = _panels(-(-len(names) // across), across, 2.6)
    for axis, name in zip(axes, names, strict=False):
        values = estimates[name].to_numpy(float)
        wide = values.min() > 0 and values.max() > 100 * values.min()
        values = np.log10(values) if wide else values
        low, high = np.quantile(values, [0.05, 0.95])
        # A few strays would hide the rest.
        near = abs(values - (low + high) / 2) <= 3 * (high - low)
        values = values[near] if high > low else values
        flat = np.ptp(values) <= 1e-9 * np.abs(values).max()
        around = values[0] + np.array([-1, 1]) * (1 + abs(values[0]))
        bins = int(np.clip(2 * len(values) ** 0.5, 5, 40))
        axis.hist(values, bins, range=around if flat else None)
        beyond = f" ({len(near) - len(values):,} beyond)" * (len(values) < len(near))
        axis.set(xlabel="log10 " * bool(wide) + name + beyond, ylabel="series")
    for axis in axes[len(names) :]:
        axis.remove()
    return figure


def _panels(rows: int, across: int, height: float, **shared: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(9, height * rows + 0.3), layout="constrained")
    axes = figure.subplots(rows, across, squeeze=False, **shared).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _legend(axis: Axes, lines: list[Line2D], labels: Sequence[object]) -> None:
    if len(lines) > 1:
        title = f"{len(lines)} of {len(labels)}" if len(labels) > len(lines) else None
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        blanks, across = ["?"] * len(lines), 1 + (len(lines) > 7)
        legend = axis.legend(lines, blanks, title=title, ncols=across, fontsize=8, **place)
        for text, label in zip(legend.get_texts(), labels, strict=False):
            text.set(text=_short(label), parse_math=False)


def _short(label: object) -> str:
    text = " ".join(str(label).split())
    return text if len(text) <= _LABEL else text[: _LABEL - 3] + "..."
