"""Plots. They use no global state of matplotlib, and never read users' text as a formula."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import jfilter as jf
from calibration.data.clock import dates_from
from calibration.data.dataset import Dataset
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
    if data.origin is None:
        axes[-1].set_xlabel("time")
    else:
        locator = axes[-1].xaxis.get_major_locator()
        axes[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return figure


def _dated(data: Dataset, times: np.ndarray) -> np.ndarray:
    return times if data.origin is None else dates_from(data.origin, np.asarray(times))


def _data(axis: Axes, data: Dataset, series: int, columns: tuple[str, ...]) -> None:
    one = data.observations[series]
    times = np.asarray(one.times[0], float)
    if isinstance(one, jf.Counts):
        values, label = one.defaults[0] / np.where(one.obligors[0], one.obligors[0], np.nan), "rate"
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
