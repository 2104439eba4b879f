"""Yang's example 3.5.2, in which every coefficient is linear in the hidden factor."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import NonNegative, Positive, Real
from jfilter.core.model import require_sizes
from jfilter.core.parameters import Parameter, Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.engines.chain.accounts.credit import DEFAULT, JUMP, Terms
from jfilter.engines.chain.accounts.engine import AccountsModel
from jfilter.models.firms.starting import column_moments
from jfilter.observations.signals import Signals

Later: TypeAlias = Float[Parameter, "*B breaks"] | None


class LinearAccounts(AccountsModel):
    """The factor is the assets' variance, and follows

        d theta = kappa (mean - theta) dt + sigma theta dW.

    Assets have the drift `asset_drift theta`, and the firm defaults when they reach the `barrier`.

    Attributes:
        kappa, mean, sigma: Yang's -a2, -a1 / a2 and b1.
        stock_drift, jump_rate: [2] each, the constant and the slope in theta.
        later_asset_drift, later_barrier: if they change, a value from each of the `breaks` on.
    """

    kappa: Scalar = parameter(Positive())
    mean: Scalar = parameter(Positive())
    sigma: Scalar = parameter(Positive())
    stock_drift: Float[Parameter, "*B 2"] = parameter(Real())
    stock_volatility: Scalar = parameter(Positive())
    jump_rate: Float[Parameter, "*B 2"] = parameter(NonNegative())
    asset_drift: Scalar = parameter(Real())
    barrier: Scalar = parameter(Positive())
    later_asset_drift: Later = parameter(Real(), default=None, kw_only=True)
    later_barrier: Later = parameter(Positive(), default=None, kw_only=True)

    def check_shapes(self) -> None:
        super().check_shapes()
        require_sizes(self, breaks=len(self.breaks or ()))

    def terms_after(self, factor: Array, index: int) -> Terms:
        drift = (
            self.asset_drift if self.later_asset_drift is None else self.later_asset_drift[index]
        )
        barrier = self.barrier if self.later_barrier is None else self.later_barrier[index]
        return self.terms(factor)._replace(asset_drift=drift * factor, barrier=barrier)

    def is_positive(self) -> bool:
        return True

    def terms(self, factor: Array) -> Terms:
        return Terms(
            self.kappa * (self.mean - factor),
            self.sigma * factor,
            self.stock_drift[0] + self.stock_drift[1] * factor,
            self.jump_rate[0] + self.jump_rate[1] * factor,
            self.asset_drift * factor,
            jnp.sqrt(factor),
            self.barrier,
        )

    def limits(self) -> tuple[Array, Array]:
        """The long-run law is inverse gamma. At both ends it has fallen as a normal one would."""
        shape = 1 + 2 * self.kappa / self.sigma**2
        mode, fall = jnp.log(self.mean * (shape - 1) / shape), self.reach**2 / (2 * shape)
        return mode - jnp.log1p(fall + jnp.sqrt(2 * fall)), mode + fall + jnp.sqrt(2 * fall) * 0.8

    def unidentified(self, observations: Signals) -> dict[str, str]:
        prices, assets, factors = np.ravel((~np.isnan(observations.values)).any(axis=(0, 1)))
        held: dict[str, str] = {}
        if not assets:
            held |= dict.fromkeys(("asset_drift", "barrier"), "the data have no accounts")
        if not prices:
            held |= dict.fromkeys(("stock_drift", "stock_volatility"), "the data have no prices")
        if not np.any(observations.exposure):
            held["jump_rate"] = "the data have no record of jumps"
        if not (assets or factors):
            held["mean"] = "only accounts give the factor a scale"
        return held

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        (growth, variance, _), assets = (column_moments(observations, i, pooled) for i in (0, 1))
        values = np.ma.masked_invalid(np.asarray(observations.values, float))
        values = values.reshape(1, -1, 3) if pooled else values
        mean = values[..., 2].mean(axis=1).filled(np.nan)
        mean, lowest = np.where(mean > 0, mean, assets[1]), values[..., 1].min(axis=1).filled(0)
        rate = observations.crude_rates(pooled)[0][:, JUMP]
        room = 0.1 if (observations.marks == DEFAULT).any() else 0.5
        return [
            {
                "kappa": 0 * mean + kappa,
                "mean": mean,
                "sigma": 0 * mean + (kappa / 2) ** 0.5,
                "stock_drift": np.stack([growth + variance / 2 + mean, 0 * mean - 1], axis=1),
                "stock_volatility": np.sqrt(variance),
                "jump_rate": np.stack([rate, rate / mean], axis=1) / 2,
                "asset_drift": 0 * mean + 0.5,
                "barrier": np.exp(lowest - room),
            }
            for kappa in 0.3 * 10 ** ((0.4 + 0.618 * np.arange(count)) % 1)
        ]
