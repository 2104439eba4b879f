"""The page of a rolling job: each series' estimates and state, from window to window."""

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calibration.report.figures import MOST_PANELS, _legend, _panels
from calibration.results import page
from calibration.results.estimate import SOUND
from calibration.results.job import Job, row_names
from calibration.results.page import Section

_MOST_LINES = 10  # as many as there are colours
_SPREADS = ("_sd", "_q05", "_q95")
_PLACE = (
    "Each point stands at its window's end. A gap is a window without a fit, or one whose data "
    "leave that parameter without a standard error."
)
_ONE = {
    "Estimates": "Bands are two standard errors to each side.",
    "State": "Any band holds 90% of the probability, and takes the estimates as known.",
}
_OVERLAP = "Windows that overlap share data, so neighbouring estimates share their errors."
_FILTERED = "The state is filtered from that window's data alone, under its own estimates."
_MANY = "The line is the median over the series, and the band holds the middle 80% of them."


def sections(job: Job) -> list[Section]:
    """Statuses, the paths of estimates and states, the estimates' quantiles, and failures."""
    table = job.table()
    status, spread, failures = page.many(table.assign(id=row_names(table)))
    sound = table["status"].isin(SOUND)
    parameters = page.sound_estimates(table)
    estimated = [x for x in parameters if (table.loc[sound, f"{x}_stderr"] != 0).any()]
    state = [x for x in job.state_columns if not _is_spread(x, job.state_columns)]
    for name in estimated:
        table[name] = table[name].where(sound & np.isfinite(table[f"{name}_stderr"]))
    table = table[table["end"].notna() & table["id"].isin(table["id"][sound])]
    fits = table
    if job.manifest["options"].get("pooled"):  # the series of a window share its estimates
        fits = table.sort_values(["end", *estimated[:1]]).drop_duplicates("end").assign(id="all")
    over = f"Over the {sound.sum():,} windows that reached their best likelihood."
    return [
        _of_windows(status),
        _through_time("Estimates", fits, estimated, _OVERLAP),
        _through_time("State", table, state, _FILTERED),
        spread._replace(heading="Range of the estimates", text=[over]),
        _of_windows(failures),
    ]


def _of_windows(section: Section) -> Section:
    def headed(header: list[str]) -> list[str]:
        return ["windows" if x == "series" else x for x in header]

    return section._replace(tables=[[headed(list(x[0])), *x[1:]] for x in section.tables])


def _marked(name: str, mark: str, columns: list[str]) -> str | None:
    """The column of a state's spread: `x_q05` for `x`, or `x_q05_1` for `x_1`."""
    stem, _, part = name.rpartition("_")
    return next((x for x in (name + mark, f"{stem}{mark}_{part}") if x in columns), None)


def _is_spread(name: str, columns: list[str]) -> bool:
    return any(name == _marked(x, mark, columns) for x in columns for mark in _SPREADS)


def _through_time(what: str, table: pd.DataFrame, names: list[str], text: str) -> Section:
    heading, ids = f"{what} through time", table["id"].unique().tolist()
    if not names or not ids:
        return Section(heading)
    cut = [f"These are the first {MOST_PANELS} of {len(names)}; the results have them all."]
    texts, names = [f"{_PLACE} {text}", *cut * (len(names) > MOST_PANELS)], names[:MOST_PANELS]
    shown = ids[:_MOST_LINES]
    caption = _ONE[what] if len(ids) == 1 else f"{len(shown)} of {len(ids):,} series."
    plots = [(f"{what} by series. {caption}", paths(table[table["id"].isin(shown)], names))]
    if len(ids) > len(shown):
        plots.insert(0, (f"{what} of all {len(ids):,} series. {_MANY}", quantiles(table, names)))
    return Section(heading, texts, figures=plots)


def paths(table: pd.DataFrame, names: list[str]) -> Figure:
    """A panel for each column and a line for each series; a single series has its bands."""
    figure, axes = _axes(table, names)
    groups = list(table.groupby("id", sort=False))
    for axis, name in zip(axes, names, strict=True):
        for _, rows in groups:
            axis.plot(rows["end"].to_numpy(), rows[name].to_numpy(), ".-", lw=1, markersize=2)
        _scale(axis, table[name].to_numpy(float))
        if len(groups) == 1 and (band := _band(table, name)) is not None:
            # One wide band must not flatten the line.
            values, width = table[name].to_numpy(float), band[1] - band[0]
            usual = np.median(width[np.isfinite(width)]) if np.isfinite(width).any() else 0
            axis.fill_between(table["end"].to_numpy(), *band, alpha=0.2, linewidth=0)
            if usual > 0 and axis.get_yscale() == "linear":
                low, high = axis.get_ylim()
                low = max(low, np.nanmin(values) - usual)
                axis.set_ylim(low, min(high, np.nanmax(values) + usual))
    _legend(axes[0], list(axes[0].get_lines()), [name for name, _ in groups])
    return figure


def quantiles(table: pd.DataFrame, names: list[str]) -> Figure:
    figure, axes = _axes(table, names)
    by_end = table.groupby("end")[names]
    low, middle, high = (by_end.quantile(share) for share in (0.1, 0.5, 0.9))
    for axis, name in zip(axes, names, strict=True):
        axis.plot(middle.index.to_numpy(), middle[name].to_numpy(), ".-", lw=1, markersize=2)
        axis.fill_between(middle.index.to_numpy(), low[name], high[name], alpha=0.2, linewidth=0)
        _scale(axis, middle[name].to_numpy(float))
    return figure


def _band(table: pd.DataFrame, name: str) -> np.ndarray | None:
    if f"{name}_stderr" in table:
        error = table[f"{name}_stderr"].replace(np.inf, np.nan).to_numpy(float)
        return np.stack([table[name].to_numpy(float) + side * error for side in (-2, 2)])
    ends = [_marked(name, mark, list(table)) for mark in _SPREADS[1:]]
    return table[ends].to_numpy(float).T if all(ends) else None


def _scale(axis: Axes, values: np.ndarray) -> None:
    """Logarithmic where a few large values would flatten the rest."""
    values = values[np.isfinite(values)]
    if len(values) and values.min() > 0 and values.max() > max(100 * np.median(values), 1):
        axis.set_yscale("log")


def _axes(table: pd.DataFrame, names: list[str]) -> tuple[Figure, np.ndarray]:
    figure, axes = _panels(len(names), 1, 1.9, sharex=True)
    for axis, name in zip(axes, names, strict=True):
        axis.set_ylabel(name, parse_math=False)
    axes[-1].set_xlabel("end of the window")
    if table["end"].dtype.kind == "M":
        locator = dates.AutoDateLocator()
        axes[-1].xaxis.set_major_locator(locator)
        axes[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return figure, axes
