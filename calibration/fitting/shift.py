"""The deterministic shift that makes a fitted curve reprice its quotes, and what to say of it."""

from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

import jfilter as jf
from calibration.fitting.quote_terms import Market
from jfilter.core.arrays import take
from jfilter.pricing.curves import takes_exposure

_PLACES = np.array([0.001, 0.25, 0.5, 0.75, 0.999])  # in each piece of the shift
_NEGLIGIBLE = 1e-4  # a probability
_ROUNDING = 1e-8  # a year


def shifted(curve: jf.CreditCurve, market: Market) -> jf.ShiftedCurve:
    terms: dict[str, Any] = {"recovery": market.recovery, "frequency": market.frequency}
    quotes = market.swaps, market.running, market.discount
    return jf.shift_to_quotes(curve, *quotes, upfronts=market.upfronts, **terms)


def shift_report(
    curve: jf.CreditCurve, whole: jf.ShiftedCurve, market: Market
) -> tuple[dict[str, Any], list[str]]:
    """What a fit saves of the shift, and warnings if it can make the intensity negative."""
    ends, rates = np.array(whole.ends), np.asarray(whole.rates)[0]
    record: dict[str, Any] = {"ends": ends.tolist(), "rates": rates.tolist()}
    record["misses_before"] = market.misses(curve).tolist()
    if rates.min() > -_ROUNDING:
        return record | {"negative_probability": [0.0] * len(ends)}, []
    starts = np.append(0, ends[:-1])
    times = starts[:, None] + np.outer(ends - starts, _PLACES)
    forward = (np.asarray(curve.hazard(times))[0] + rates[:, None]).min(axis=1)
    chances = _chances(curve, market, times, rates)
    record["negative_probability"] = None if chances is None else chances.tolist()

    def piece(i: np.intp) -> str:
        return f"from {starts[i]:.3g} to {ends[i]:.3g} years, where it is {rates[i] * 1e4:.3g} bp"

    if forward.min() < -_ROUNDING:
        text = (
            f"The shift makes even the mean intensity negative {piece(forward.argmin())}: survival "
            "rises there. The quotes are repriced, but they or the model's shape between them "
            "allow arbitrage."
        )
    elif chances is None:
        text = (
            f"The shift is lowest {piece(rates.argmin())}. The intensity is negative in any state "
            "in which the model's own is smaller than that. Survival itself still falls."
        )
    elif chances.max() > _NEGLIGIBLE:
        text = (
            f"The shift makes the intensity negative with a probability of up to "
            f"{100 * chances.max():.3g}%, {piece(chances.argmax())}. Survival itself still falls."
        )
    else:
        return record, []
    return record, [text]


def _chances(
    curve: jf.CreditCurve, market: Market, times: np.ndarray, rates: np.ndarray
) -> np.ndarray | None:
    """[M] the most probability of a negative intensity at a time in each piece.

    It is None unless the model's hidden state is this name's intensity.
    """
    model = curve.model
    if not takes_exposure(model) or model.event_types() > 1:
        return None
    if not np.isclose(curve.posterior.mean, curve.hazard(0.0), rtol=1e-3).all():
        return None
    forecast = take(jf.filter(model, market.seen, at=times.ravel()).posterior, 0)
    floors = np.repeat(-rates, times.shape[1])
    if isinstance(forecast, _HasCDF):
        chances = np.asarray(_each_cdf(forecast, np.maximum(floors, 0)))
    else:
        below = np.asarray(forecast.values) < floors[:, None]
        chances = (np.asarray(forecast.probabilities) * below).sum(axis=1)
    return None if np.isnan(chances).any() else chances.reshape(times.shape).max(axis=1)


@runtime_checkable
class _HasCDF(Protocol):
    def cdf(self, intensity: ArrayLike) -> Array: ...


@jax.jit
def _each_cdf(laws: _HasCDF, intensities: np.ndarray) -> Array:
    return jax.vmap(lambda law, x: law.cdf(x))(laws, intensities)
