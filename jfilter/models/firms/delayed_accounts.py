"""Yang's model of delayed information, with coefficient functions of your own."""

from collections.abc import Callable
from dataclasses import field
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import Positive, Real
from jfilter.core.parameters import Parameter, Scalar, parameter
from jfilter.core.status import InputError
from jfilter.engines.chain.accounts.credit import Terms
from jfilter.engines.chain.accounts.engine import AccountsModel

Coefficient = Callable[[Array, Array], Any]
Changing = Coefficient | tuple[Coefficient, ...]


class DelayedAccounts(AccountsModel):
    """A hidden diffusion factor sets the drift of a stock, a rate of jumps, and the firm's assets.

    Each function takes one value of the factor and the `coefficients` c, which calibration moves
    freely. The grid is centred where the factor's drift is zero, so the factor must revert there.

    Attributes:
        stock_drift, asset_drift: of the levels, as in `dS = stock_drift S dt + ...`.
        asset_drift, asset_volatility, barrier: with `breaks`, each may be a tuple of functions:
            one before the first break, and one from each on.
        positive: whether the factor is; the grid is then even in its logarithm.
    """

    coefficients: Float[Parameter, "*B coefficients"] = parameter(Real())
    stock_volatility: Scalar = parameter(Positive())
    factor_drift: Coefficient = field(metadata={"static": True})
    factor_volatility: Coefficient = field(metadata={"static": True})
    stock_drift: Coefficient = field(metadata={"static": True})
    jump_rate: Coefficient = field(metadata={"static": True})
    asset_drift: Changing = field(metadata={"static": True})
    asset_volatility: Changing = field(metadata={"static": True})
    barrier: Changing = field(metadata={"static": True})
    positive: bool = eqx.field(default=False, static=True)

    def is_positive(self) -> bool:
        return self.positive

    def check_shapes(self) -> None:
        super().check_shapes()
        for name in Terms._fields:
            count = len(self.breaks or ()) + 1 if name in Terms._fields[4:] else None
            given = getattr(self, name)
            if not callable(given) and not (isinstance(given, tuple) and len(given) == count):
                raise InputError(
                    f"{name} must be a function{f', or a tuple of {count}' * bool(count)}"
                )

    def terms(self, factor: Array) -> Terms:
        return self.terms_after(factor, -1)

    def terms_after(self, factor: Array, index: int) -> Terms:
        given = (getattr(self, name) for name in Terms._fields)
        values = ((f if callable(f) else f[index + 1])(factor, self.coefficients) for f in given)
        return Terms._make(jnp.asarray(x, factor.dtype) for x in values)
