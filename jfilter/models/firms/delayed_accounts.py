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
from jfilter.engines.chain.accounts.credit import Terms
from jfilter.engines.chain.accounts.engine import AccountsModel

Coefficient = Callable[[Array, Array], Any]


class DelayedAccounts(AccountsModel):
    """A hidden diffusion factor sets the drift of a stock, a rate of jumps, and the firm's assets.

    Each function takes one value of the factor and the `coefficients` c, which calibration moves
    freely. The grid is centred where the factor's drift is zero, so the factor must revert there.

    Attributes:
        stock_drift, asset_drift: of the levels, as in `dS = stock_drift S dt + ...`.
        positive: whether the factor is; the grid is then even in its logarithm.
    """

    coefficients: Float[Parameter, "*B coefficients"] = parameter(Real())
    stock_volatility: Scalar = parameter(Positive())
    factor_drift: Coefficient = field(metadata={"static": True})
    factor_volatility: Coefficient = field(metadata={"static": True})
    stock_drift: Coefficient = field(metadata={"static": True})
    jump_rate: Coefficient = field(metadata={"static": True})
    asset_drift: Coefficient = field(metadata={"static": True})
    asset_volatility: Coefficient = field(metadata={"static": True})
    barrier: Coefficient = field(metadata={"static": True})
    positive: bool = eqx.field(default=False, static=True)

    def is_positive(self) -> bool:
        return self.positive

    def terms(self, factor: Array) -> Terms:
        values = (getattr(self, name)(factor, self.coefficients) for name in Terms._fields)
        return Terms._make(jnp.asarray(x, factor.dtype) for x in values)
