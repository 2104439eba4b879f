"""Calibration to a quoted CDS curve."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float
from numpy.typing import ArrayLike

import jfilter as jf
from calibration.data.dataset import Dataset
from calibration.fitting.driver import maximise
from calibration.fitting.method import Method
from calibration.fitting.search import Setting
from calibration.results.fit import Fit
from jfilter.core.arrays import as_floats, replace
from jfilter.core.checks import fraction
from jfilter.core.engine import Resolution
from jfilter.core.parameters import Parameter
from jfilter.core.protocols import is_contagious
from jfilter.core.results import Evidence, judge
from jfilter.core.steps import Observations
from jfilter.pricing.discount import Discount, as_discount


class Quotes(Observations):
    """Par `spreads` [B, M], each with the standard deviation `noise`, at the maturities `times`."""

    spreads: Float[Parameter, "B M"]
    noise: Float[Parameter, "B M"]

    @property
    def counts(self) -> Any:
        return (self.noise > 0).sum(axis=-1)


@dataclass(frozen=True)
class Contract:
    """The swaps' terms. It holds plain numbers, so that equal terms share a compiled program."""

    maturities: tuple[float, ...]
    knots: tuple[float, ...]
    rates: tuple[float, ...]
    recovery: float
    frequency: int

    def today(self, model: jf.Model, count: int, dtype: DTypeLike) -> Any:
        """The model's law at time zero, before any data."""
        nothing = jf.Events.from_times([[]] * count, end=0.0, dtype=dtype)
        return model.engine.filter(nothing, None, None).posterior

    def spreads(self, model: jf.Model, count: int, dtype: DTypeLike) -> Array:
        curve = jf.CreditCurve(model, self.today(model, count, dtype))
        discount = jf.DiscountCurve(self.knots, self.rates)
        terms: dict[str, Any] = {"recovery": self.recovery, "frequency": self.frequency}
        return jf.cds_legs(curve, self.maturities, discount, **terms).par_spread

    def spread_errors(self, model: jf.Model, count: int, dtype: DTypeLike) -> Array:
        """To first order, since a spread is about (1 - recovery) times -log survival / maturity."""
        curve, times = jf.CreditCurve(model, self.today(model, count, dtype)), self.maturities
        relative = curve.error(times) / curve.survival(times)
        return (1 - self.recovery) * relative / jnp.array([times], dtype)

    def __call__(self, model: jf.Model, quotes: Quotes) -> Evidence:
        miss = (self.spreads(model, len(quotes), quotes.dtype) - quotes.spreads) / quotes.noise
        value = -(miss**2 / 2 + jnp.log(quotes.noise * (2 * np.pi) ** 0.5)).sum(axis=1)
        return judge(value, jnp.zeros_like(value))


def history_like(maturities: np.ndarray, spreads: np.ndarray, recovery: float) -> jf.Events:
    """Events with the quotes' mean hazard, for a model to take its starting values from."""
    span, hazard = maturities.max(), spreads.mean() / (1 - recovery)
    return jf.Events.from_times(np.linspace(0, span, 12), end=span, exposure=12 / hazard / span)


def fit_cds(
    model: jf.Model,
    maturities: ArrayLike,
    spreads: ArrayLike,
    discount: Discount = 0.0,
    *,
    recovery: float = 0.4,
    frequency: int = 4,
    noise: Parameter | None = None,
    **options: Any,
) -> Fit:
    """Fit a model of one name's default to par spreads, by weighted least squares.

    Today's hidden state has the model's initial law, so give `initial_rate` or `initial` to let it
    differ from the long run, as it must for an inverted curve. The parameters are risk-neutral.

    Args:
        maturities, spreads: [M], in years and as fractions (0.01 is 100 basis points).
        noise: standard deviation of each quote, which sets the weights and the standard errors.
            The default is 1% of the quote, and at least one basis point.
        options: `fixed`, `starts`, `optimizer`, `priors`, `penalty`, `max_steps` and `progress`,
            as in `fit`.

    The fit's `residuals` are the model's spreads minus the quotes.
    """
    times, quoted = (np.ravel(as_floats(x, "a quote")).astype(float) for x in (maturities, spreads))
    if not len(times) == len(quoted) > 0 or not ((quoted > 0) & (quoted < np.inf)).all():
        raise jf.InputError("give one positive spread for each maturity")
    noise = np.maximum(quoted / 100, 1e-4) if noise is None else as_floats(noise, "noise")
    if noise.shape not in ((), quoted.shape) or not (noise > 0).all():
        raise jf.InputError("noise must be positive: one number, or one for each quote")
    if model.observes is not jf.Events or model.event_types() != 1 or is_contagious(model):
        raise jf.InputError("CDS quotes need a model of one type of event, without contagion")
    if not fraction(recovery, "recovery") < 1:
        raise jf.InputError("recovery must be below 1")
    curve = as_discount(discount)
    rates = tuple(np.asarray(curve.rates).tolist())
    contract = Contract(tuple(times.tolist()), curve.maturities, rates, float(recovery), frequency)
    row: Parameter = times[None]
    quotes = Quotes(row[:, 0] * 0, row * 0, row, quoted[None], noise + row * 0)
    history = history_like(times, quoted, recovery)
    with jax.enable_x64(True):
        setting = Setting(options.pop("progress", None))
        method = Method(likelihood=contract, **options)
        (fit,) = maximise(model, Dataset(quotes), False, method, setting, history)
        rows = fit.model.engine.rescaled(Resolution.INITIAL, history).broadcast(1)
        parts = contract.today, contract.spreads, contract.spread_errors
        posterior, fitted, errors = jax.jit(lambda m: [part(m, 1, float) for part in parts])(rows)
    misses, warnings = np.asarray(fitted)[0] - quoted, list(fit.warnings)
    if (worst := np.abs(misses / noise)).max() > 3:
        i = worst.argmax()
        warnings.append(
            f"The model misses the {times[i]:g}-year quote by {abs(misses[i]) * 1e4:.1f} basis "
            "points; it may lack the freedom for this curve, or the curve may allow arbitrage."
        )
    if ((errors := np.asarray(errors)[0]) > noise / 3).any():
        warnings.append(
            f"The model's own spreads may be off by {errors.max() * 1e4:.2g} basis points, from "
            "its grid or sampling; give it more states or particles."
        )
    terms = {"maturities": times.tolist(), "spreads": quoted.tolist(), "recovery": float(recovery)}
    zero_curve = {"maturities": list(curve.maturities), "rates": list(rates)}
    terms |= {"frequency": frequency, "discount": zero_curve}
    return replace(
        fit,
        fitted_to="quotes",
        posterior=jax.device_get(posterior),
        residuals=misses,
        warnings=warnings,
        data=fit.data | {"quotes": terms, "fingerprint": None},
    )
