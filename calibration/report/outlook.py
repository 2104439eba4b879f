"""The parts that lead a page: today's state, the coming defaults, and any backtest."""

from typing import Any

import numpy as np

import jfilter as jf
from calibration.forecasting import inputs, routes, text
from calibration.forecasting.book import Book, Question, Scenario
from calibration.forecasting.dates import when
from calibration.forecasting.forecast import horizon_entries
from calibration.forecasting.results import Backtest
from calibration.report import figures
from calibration.report.states import SMOOTHED, States
from calibration.results import summary
from calibration.results.page import Section
from jfilter.core.protocols import grade_labels
from jfilter.core.results import Posterior

_PARTS, _HORIZONS, _PATHS = 4, 3, 4000  # the fan has a point at each part of each horizon
_FAN = (
    "Defaults from the window's end on. The bands hold 50%, 90% and 98% of the probability, and "
    "the line is the mean."
)
_KNOWN = (
    "The parameters are taken as known. `jfilter forecast` can average over their error, and adds "
    "losses and scenarios."
)
_BACKTEST = (
    "Above, each forecast's median and 90% interval, and what happened. Below, the model's running "
    "lead in log score over each baseline."
)


def today(state: States, names: list[str], times: np.ndarray, origin: str | None) -> Section:
    """From arrays [B] or [B, K] at each series' end."""
    rows = [["series", "as of", "state", "value", "5%", "95%"]]
    for i, name in enumerate(names):
        for key, values in state.items():
            if key.startswith(SMOOTHED) or key.endswith(("_sd", "_q05", "_q95")):
                continue
            parts = [np.ravel(state.get(key + x, np.nan * values)[i]) for x in ("", "_q05", "_q95")]
            for k, cells in enumerate(np.transpose(parts)[: figures.MOST_LINES]):
                label = key.replace("_", " ").replace("probabilities", "probability of state")
                figure = ["" if np.isnan(x) else summary.figure(x) for x in cells]
                label += f" {k}" * (values.ndim > 1)
                rows.append([name, when(times[i], origin), label, *figure])
    used = [any(row[k] for row in rows[1:]) and (k > 0 or len(names) > 1) for k in range(6)]
    rows = [[x for x, kept in zip(row, used, strict=True) if kept] for row in rows]
    return Section("Today", tables=[rows] * any(used))


def _unit(window: float, book: Book, dated: bool) -> float:
    """A round length of time, of which three are well short of the window."""
    if dated and window >= 3:
        return max(1.0, book.period or 0)
    rounded = np.outer(10.0 ** (np.floor(np.log10(window / 6)) + np.arange(2)), [1, 2, 5]).ravel()
    return book.period or (1 / 4 if dated else float(rounded[rounded <= window / 6 * 1.001].max()))


def coming(
    model: jf.Model,
    posterior: Posterior,
    books: list[Book],
    names: list[str],
    about: dict[str, Any],
    window: float,
) -> Section:
    """A fan and a table for each of these series."""
    origin, types = about.get("origin"), inputs.type_names(model, about)
    unit = _unit(window, books[0], origin is not None)
    parts = 1 if books[0].period == unit else _PARTS
    times = unit * np.arange(1, _HORIZONS * parts + 1) / parts
    question = Question(times, Scenario(), np.random.default_rng(0), _PATHS)
    laws, whole = (
        routes.look_ahead(model, posterior, books, question),
        slice(parts - 1, None, parts),
    )
    ends, rows, entries = np.asarray(posterior.time), list[list[str]](), list[dict[str, Any]]()
    for name, now, counts in zip(names, ends.tolist(), laws.by_series, strict=True):
        entries += horizon_entries(counts[whole], times[whole], now, origin)
        header, *own = text.count_rows(entries[-_HORIZONS:])
        rows += [["series", *header]] * (not rows) + [[name, *x] for x in own]
    tables = [rows if len(names) > 1 else [row[1:] for row in rows]]
    if len(types) > 1 and len(names) == 1 and (chances := laws.chances[0]) is not None:
        living = types[:-1] if grade_labels(model) else types
        for entry, row in zip(entries, chances[whole], strict=True):
            entry["default_probabilities"] = dict(zip(living, row, strict=False))
        tables.append(text.grade_rows(entries))
    lines = [inputs.described(books, types)]
    if len(names) == 1:
        low, high = (text.amount(entries[0]["quantiles"][x]) for x in ("0.05", "0.95"))
        span = f"By {entries[0]['date']}" if origin else f"By the time {ends[0] + unit:g}"
        lines.insert(
            0,
            f"{span} the model expects {text.amount(entries[0]['mean'])} defaults, and from {low} "
            f"to {high} with a probability of at least 90%.",
        )
    lines += ["Covariates keep their last values."] * (books[0].covariates is not None)
    lines += ["Each obligor keeps its last features."] * (books[0].features is not None)
    method = text.accuracy({"forecast": entries, "method": "; ".join(laws.methods) or "none"})
    fan = figures.fans(laws.by_series, times, ends, origin, names)
    return Section("Coming defaults", lines, tables, [(_FAN, fan)], after=[_KNOWN, method])


def backtested(result: Backtest) -> Section:
    record = result.record
    tables = [text.score_rows(record), text.origin_rows(record)]
    plots = [(_BACKTEST, figures.backtest(record))]
    after = [*record["notes"], *record["warnings"]]
    return Section("Backtest", [text.verdict(record)], tables, plots, after=after)
