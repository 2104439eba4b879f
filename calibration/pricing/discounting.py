"""The discount curve that a command's options ask for."""

from pathlib import Path
from typing import Any

from calibration.catalogue.loading import with_posterior
from calibration.data.columns import rate_option
from calibration.data.curves import read_discount
from jfilter.core.model import capability
from jfilter.core.protocols import HasYieldCurve
from jfilter.core.status import InputError
from jfilter.pricing.discount import DiscountCurve, as_discount
from jfilter.pricing.term_structure import discount_curve


def discounting(
    rate: float | str | None,
    curve: DiscountCurve | str | Path | None,
    saved: dict[str, Any] | None = None,
) -> tuple[DiscountCurve, str]:
    """The curve, or else a `saved` one, and a note on it."""
    if curve is not None and rate is not None:
        raise InputError("give --rate or --curve, not both")
    if isinstance(curve, DiscountCurve):
        return curve, "Discounting: the given curve."
    if curve is not None and (Path(curve).is_dir() or Path(curve).suffix == ".json"):
        source = with_posterior(curve)
        if not capability(source.model, HasYieldCurve):
            raise InputError(f"--curve {curve} is not a saved fit or filter run of yields")
        discount = discount_curve(source.model, source.posterior)
        return discount, "Discounting: the filtered curve at the end of the saved yields."
    if curve is not None:
        discount, notes = read_discount(curve)
        return discount, " ".join(notes)
    if rate is None and saved:
        return DiscountCurve(**saved), "Discounting: as in the fit."
    flat = 0.0 if rate is None else rate_option(str(rate))
    return as_discount(flat), f"Discounting: a flat {flat:.2%}, continuously compounded."
