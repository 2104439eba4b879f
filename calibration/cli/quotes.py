"""`--quotes`: one day's CDS curve in place of a history."""

from functools import partial
from typing import Any

import calibration
from calibration.catalogue.form import Form
from calibration.cli import shared
from calibration.data.curves import Quotes, read_quotes
from calibration.fitting.quotes import fit_cds, history_like
from calibration.pricing.discounting import discounting
from jfilter import DiscountCurve, Events, InputError


def read_curve(form: Form, source: str, options: dict[str, Any]) -> tuple[Quotes, DiscountCurve]:
    """For --quotes: the swaps, and the discount curve that the options ask for."""
    options = dict(options)
    discount, note = discounting(options.pop("rate"), options.pop("curve"))
    if form.model.observes is not Events or options["recovery"] == 1:
        raise InputError("--quotes needs a model of events, such as cir, and a recovery below 1")
    quotes = read_quotes(source, discount=discount, **form.accepted(read_quotes, options))
    notes = [*quotes.notes, note, f"Recovery: {quotes.recovery:.0%}."]
    return quotes._replace(notes=notes), discount


def prepare(
    form: Form, source: str, options: dict[str, Any], as_json: bool
) -> tuple[calibration.Dataset, Any]:
    """A history to take starting values from, and the function that fits the quotes."""
    (times, spreads, notes, recovery, about), discount = read_curve(form, source, options)
    shared.tell(notes, as_json)
    run = partial(fit_cds, maturities=times, spreads=spreads, discount=discount, recovery=recovery)
    return calibration.Dataset(history_like(times, spreads, recovery), warnings=about.warnings), run
