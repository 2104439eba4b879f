"""Risk-free discounting."""

from dataclasses import field
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats, concrete
from jfilter.core.parameters import Parameter
from jfilter.core.status import InputError


def _as_knots(values: ArrayLike) -> tuple[float, ...]:
    knots = np.ravel(as_floats(values, "maturities"))
    if not len(knots) or not np.isfinite(knots).all() or (np.diff(knots, prepend=0) <= 0).any():
        raise InputError(f"a curve's maturities must be positive and increasing, got {values!s}")
    return tuple(knots.tolist())


class DiscountCurve(eqx.Module):
    """Continuously compounded zero `rates` at `maturities`, as fractions.

    Forward rates are constant between maturities, and the last one goes on. Prices can be
    differentiated in `rates`.
    """

    maturities: tuple[float, ...] = field(metadata={"static": True, "converter": _as_knots})
    rates: Float[Parameter, " M"]

    def __post_init__(self) -> None:
        object.__setattr__(self, "rates", as_floats(self.rates, "rates"))
        values = concrete(self.rates)
        if self.rates.shape != (np.size(self.maturities),):
            raise InputError("a discount curve needs one rate for each maturity")
        if values is not None and not np.isfinite(values).all():
            raise InputError(f"discount rates must be finite, got {values}")

    def forward(self, times: ArrayLike) -> Array:
        return self._segment(times)[0]

    def factor(self, times: Array | np.ndarray | float) -> Array:
        return jnp.exp(-self.exponent(times))

    def exponent(self, times: Array | np.ndarray | float) -> Array:
        forward, start, level = self._segment(times)
        return level + forward * (times - start)

    def _segment(self, times: ArrayLike) -> tuple[Array, Array, Array]:
        knots = jnp.array([0.0, *self.maturities], jnp.asarray(self.rates).dtype)
        levels = knots * jnp.pad(self.rates, (1, 0))
        index = jnp.searchsorted(knots[1:-1], jnp.asarray(times))
        return (jnp.diff(levels) / jnp.diff(knots))[index], knots[index], levels[index]


class HostDiscount:
    """A `DiscountCurve` in NumPy, for code that must compile nothing."""

    def __init__(self, curve: DiscountCurve) -> None:
        self.maturities = curve.maturities
        self._knots = np.append(0, curve.maturities)
        self._levels = self._knots * np.append(0, np.asarray(curve.rates, np.float64))

    def forward(self, times: np.ndarray) -> np.ndarray:
        return (np.diff(self._levels) / np.diff(self._knots))[self._segment(times)]

    def factor(self, times: np.ndarray) -> np.ndarray:
        index = self._segment(times)
        return np.exp(-self._levels[index] - self.forward(times) * (times - self._knots[index]))

    def _segment(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._knots[1:-1], times)


Discount: TypeAlias = DiscountCurve | ArrayLike


def as_discount(discount: Discount) -> DiscountCurve:
    """A curve, from a curve or a flat rate."""
    if isinstance(discount, DiscountCurve):
        return discount
    rate = as_floats(discount, "the discount rate")
    if rate.ndim:
        raise InputError("discount must be a flat rate or a DiscountCurve")
    return DiscountCurve((1.0,), rate[None])


def discount_record(discount: Discount) -> dict[str, list[float]]:
    """The arguments of its `DiscountCurve`, as JSON holds them."""
    curve = as_discount(discount)
    return {"maturities": list(curve.maturities), "rates": np.asarray(curve.rates).tolist()}
