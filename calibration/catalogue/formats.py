"""The kinds of file that models are fitted to: each with its reader, and its simulated rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

import jfilter as jf
from calibration.catalogue import panels, samples
from calibration.data import wide
from calibration.data.bonds import options_for
from calibration.data.counts import read_counts
from calibration.data.curve_columns import has_a_column_for_each_name
from calibration.data.dataset import Dataset
from calibration.data.equity import read_equity
from calibration.data.events import read_events
from calibration.data.firms import read_accounts, read_reports
from calibration.data.panels import read_panel
from calibration.data.paths import read_paths
from calibration.data.ratings import read_ratings
from calibration.data.signals import read_rates, read_signals
from calibration.data.table import Table
from calibration.data.yields import read_spreads, read_yields
from jfilter.core.model import capability
from jfilter.core.protocols import HasMaturities, HasSwaps, grade_labels
from jfilter.engines.bridge.bond import QuotesBond
from jfilter.engines.particle.drawing import HasDynamics
from jfilter.engines.passage.engine import PassageModel

Options = dict[str, Any]
Labels = list[str] | None


def _nothing(options: Options, model: jf.Model, labels: Labels) -> Options:
    return {}


@dataclass(frozen=True, eq=False)
class Format:
    takes: str  # in a few words
    read: Callable[..., Dataset]
    draw: Callable[..., pd.DataFrame]
    # The reader's options that follow from a given model and its saved labels, and from none.
    expecting: Callable[[Options, Any, Labels], Options] = _nothing
    implied: Options = field(default_factory=dict)
    # Whether a job's table seems to have a series in each column, and what its cells are.
    looks_wide: Callable[[Table, Options], bool] = lambda table, options: False
    value: str = "value"

    def suiting(self, model: jf.Model | None) -> "Format":
        """A model of events reads samples too, if it has columns for them."""
        sampled = isinstance(model, HasDynamics) and model.columns()
        return FORMATS["signals"] if self is FORMATS["events"] and sampled else self


def _event_types(options: Options, model: jf.Model, labels: Labels) -> Options:
    types = model.event_types()
    return {"type": "type", "labels": labels or types} if types > 1 else {}


def _own_scale(options: Options, model: jf.Model, labels: Labels) -> Options:
    if "scale" in options or "notches" in options:
        raise jf.InputError("--params sets the grades, so leave out --scale and --notches")
    return {"scale": grade_labels(model)}


def _saved_grades(options: Options, model: jf.Model, labels: Labels) -> Options:
    return {"labels": labels}


def _prices(options: Options, model: jf.Model, labels: Labels) -> Options:
    quoted = capability(model, QuotesBond)
    return options_for(quoted.quoted_bond() if quoted else None, options)


def _saved_news(options: Options, model: PassageModel, labels: Labels) -> Options:
    """A model's news keep their numbers, whichever of them a file has."""
    return {"scale": labels[::-1]} if labels else {"categories": model.categories()}


def _saved_firm(options: Options, model: PassageModel, labels: Labels) -> Options:
    return _saved_news(options, model, labels) | {"equity": "equity_noise" in model.parameters()}


def _maturities(options: Options, model: HasMaturities, labels: Labels) -> Options:
    terms = {"recovery": model.swap_terms()[0]} if isinstance(model, HasSwaps) else {}
    return {"maturities": model.maturities, **terms}


def _tickers(table: Table, options: Options) -> bool:
    return wide.has_tickers(table, options.get("time"), options.get("value"))


def _names(table: Table, options: Options) -> bool:
    time, value = options.get("time"), options.get("value")
    return "maturity" in options and has_a_column_for_each_name(table, time, value)


def _curves(takes: str, read: Callable[..., Dataset], unit: str, **implied: bool) -> Format:
    return Format(takes, read, partial(samples.curve_rows, unit), _maturities, implied, _names)


def _firms(takes: str, read: Callable[..., Dataset], **more: Any) -> Format:
    return Format(takes, read, samples.firm_rows, looks_wide=_tickers, value="price", **more)


FORMATS = {
    "events": Format("event dates", read_events, samples.event_rows, _event_types),
    "ratings": Format("rating histories", read_ratings, samples.rating_rows, _own_scale),
    "counts": Format("defaults by period", read_counts, samples.count_rows, _saved_grades),
    "panels": Format("obligors' features", read_panel, panels.rows, panels.expecting),
    "signals": Format("dated values", read_signals, samples.signal_rows),
    "rates": Format("one interest rate", read_rates, samples.rate_rows),
    "paths": Format("paths from zero", read_paths, samples.path_rows, _prices, {"prices": None}),
    "bonds": Format("paths or prices", read_paths, samples.bond_rows, _prices, {"prices": None}),
    "yields": _curves("yield curves", read_yields, "zero %"),
    "simple": _curves("simple rates", read_yields, "simple %", simple=True),
    "spreads": _curves("CDS spreads", read_spreads, "bp"),
    "equity": Format("equity and liabilities", read_equity, samples.equity_rows),
    "reports": _firms("a firm's reports", read_reports, expecting=_saved_news),
    "firms": _firms(
        "a firm's reports or equity", read_reports, expecting=_saved_firm, implied={"equity": None}
    ),
    "accounts": _firms("shares and accounts", read_accounts),
}
