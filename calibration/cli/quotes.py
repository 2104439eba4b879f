"""`--quotes`: one day's CDS curve in place of a history."""

from collections.abc import Callable
from typing import Any, NamedTuple

import calibration
from calibration.catalogue.form import Form
from calibration.catalogue.quoted import check_has_curve, first_model
from calibration.cli import shared
from calibration.data import clock
from calibration.data.contracts import date_option
from calibration.data.curve_columns import one_maturity
from calibration.data.curves import Quotes, read_quotes
from calibration.fitting.quotes import fit_cds, outline_of
from calibration.pricing.discounting import discounting
from calibration.results.params import from_params
from jfilter import DiscountCurve, InputError, Model, StandardCDS
from jfilter.core.arrays import replace
from jfilter.core.protocols import Matures, grade_labels

_OF_THE_FIT = "shift", "grade", "pool", "maturity"


class Prepared(NamedTuple):
    data: calibration.Dataset  # what the reader reported, without observations
    guess: Callable[[int | None], Model]  # from --states
    run: Callable[..., calibration.Fit]


def read_curve(form: Form, source: str, options: dict[str, Any]) -> tuple[Quotes, DiscountCurve]:
    """For --quotes: the swaps, and the discount curve that the options ask for."""
    options = {name: x for name, x in options.items() if name not in _OF_THE_FIT}
    discount, note = discounting(options.pop("rate"), options.pop("curve"))
    if form.example is not None:
        check_has_curve(from_params(form.model, dict(form.example), form.name))
    if options["recovery"] == 1:
        raise InputError("--quotes needs a recovery below 1")
    quotes = read_quotes(source, discount=discount, **form.accepted(read_quotes, options))
    notes = [*quotes.notes, note, f"Recovery: {quotes.recovery:.0%}."]
    return quotes._replace(notes=notes), discount


def prepare(form: Form, source: str, options: dict[str, Any], as_json: bool) -> Prepared:
    quotes, discount = read_curve(form, source, options)
    shared.tell(quotes.notes, as_json)
    outline = outline_of(quotes.maturities, quotes.spreads, quotes.recovery)

    def run(model: Model, **settings: Any) -> calibration.Fit:
        if options["maturity"] is not None:
            if not isinstance(model, Matures):
                raise InputError(f"--maturity does not apply to {form.name!r} with --quotes")
            model = replace(model, maturity=_years(options["maturity"], quotes, options))
            model.__post_init__()
        settings |= {"shift": options["shift"], "pool": options["pool"]}
        settings |= {"grade": _grade(model, options["grade"]), "recovery": quotes.recovery}
        terms = quotes.swaps, quotes.running, discount
        fit = fit_cds(model, *terms, upfronts=quotes.upfronts, **settings)
        fit.data["notes"] = quotes.notes
        return fit

    return Prepared(quotes.about, lambda states: first_model(form, outline, states), run)


def _years(maturity: str, quotes: Quotes, options: dict[str, Any]) -> float | None:
    if not clock.is_date(maturity):
        return one_maturity(maturity, None)
    if not isinstance(quotes.swaps, StandardCDS):
        raise InputError(f"--maturity {maturity} is a date, so give --trade-date")
    return float(quotes.swaps.years(date_option(maturity, "--maturity", options["date_order"])))


def _grade(model: Model, grade: str | None) -> str | int | None:
    """Types and grades without labels go by their numbers."""
    return int(grade) if grade and grade.isdecimal() and not grade_labels(model) else grade
