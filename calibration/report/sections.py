"""The parts of a page that hold plots, with the words that explain them."""

from typing import Any

import numpy as np
import pandas as pd

import jfilter as jf
from calibration.data.dataset import Dataset
from calibration.pricing.claims import FROM_PRICES
from calibration.pricing.text import BASIS
from calibration.report import figures, states
from calibration.results import page, summary
from calibration.results.fit import Fit
from calibration.results.page import Section
from jfilter.core.layout import Layout
from jfilter.core.model import capability
from jfilter.core.protocols import HasMaturities, HasSwaps, RiskNeutral
from jfilter.engines.bridge.bond import QuotesBond
from jfilter.pricing.curves import takes_exposure

SHOWN = 4  # series that are plotted
_STATES = (
    "Solid lines are filtered: they use the data up to each date, and any band holds 90% of the "
    "probability. Dashed lines are smoothed: they use the whole window. Both take the parameters "
    "as known. Ticks under sampled data mark events."
)
_WAITS = (
    "Waits between events, rescaled by the model. If it is right, the line stays in the grey band "
    "and the dots show no pattern."
)
_ERRORS = (
    "Standardised errors of each column. If the model is right, the dots lie in or near the grey "
    "ranges, which hold 95% of them for normal errors."
)
_CURVES = (
    "From the window's end, for one unit of exposure. The spread is that of a bond without "
    "recovery."
)
_ONE_NAME = (
    "From the window's end, for one of the names still alive. The spread is that of a bond without "
    "recovery."
)
_AT_MATURITY = (
    "Default can only come at maturity, as a payment short of the largest. The spread is that of a "
    "bond without recovery."
)


def parameters(model: jf.Model) -> Section:
    layout = Layout.of(model)
    values = np.atleast_2d(layout.flatten(model))
    rows = [[x, summary.figure(y)] for x, y in zip(layout.labels(), values[0], strict=True)]
    text = ["Those of the first series."] * (len(values) > 1)
    return Section("Parameters", text, [[["parameter", "value"], *rows]])


def distributions(table: pd.DataFrame) -> list[Section]:
    """`page.many`, with histograms of the estimates."""
    (status, spread, failures), sound = page.many(table), page.sound_estimates(table)
    varied = sound.loc[:, sound.nunique() > 1] if (sound.nunique() > 1).any() else sound
    if len(varied):
        caption = f"Estimates of {min(varied.shape[1], figures.MOST_PANELS)} parameters."
        spread = spread._replace(figures=[(caption, figures.distributions(varied))])
    return [status, spread, failures]


def history(model: jf.Model, data: Dataset, at: np.ndarray, state: dict[str, Any]) -> Section:
    count, names = len(data.observations), model.column_names
    if isinstance(model, HasMaturities) and not data.labels:
        names = tuple(f"maturity {x:g}" for x in model.maturities)
    plots = [
        (f"Series {data.name(i)}", figures.history(data, i, at, state, names))
        for i in range(min(count, SHOWN))
    ]
    cut = [f"These are the first {SHOWN} of {count:,} series; {states.FILE} has them all."]
    return Section("Data and hidden state", [_STATES, *cut * (count > SHOWN)], figures=plots)


def checks(fit: Fit) -> Section:
    part, plots = page.checks(fit), []
    if fit.ks is not None and fit.residuals is not None:
        plots.append((_WAITS, figures.waiting_times(fit.residuals)))
    if fit.columns:
        plots.append((_ERRORS, figures.forecast_errors(fit.columns)))
    none = ["This fit has no residuals. `jfilter compare` scores it on held-out data."]
    return part._replace(text=part.text or none * (not plots), figures=plots)


def outlook(model: jf.Model, table: pd.DataFrame, fitted_to: str | None) -> Section:
    if "zero_yield" in table:
        return Section("Curves", figures=[("Zero yields at the end.", figures.curves(table))])
    quoted = isinstance(model, HasSwaps)
    caption = _CURVES if takes_exposure(model) and not quoted else _ONE_NAME
    caption = _AT_MATURITY if table["horizon"].nunique() == 1 else caption
    neutral = capability(model, RiskNeutral) if fitted_to == "history" else None
    note = neutral.pricing_basis() if neutral else BASIS[fitted_to]
    note = FROM_PRICES if capability(model, QuotesBond) else note
    return Section("Curves", [note], figures=[(caption, figures.curves(table))])
