"""The exponentially quadratic term structure (Frey and Runggaldier, 32)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.constraints import Positive, Real
from jfilter.engines.particle.dynamics import Dynamics
from jfilter.models.curves.quoted import YieldModel
from jfilter.models.intensities.ou_frailty import reverting
from jfilter.numerics import small
from jfilter.pricing.term_structure import yield_moments

_NODES = 48


class QuadraticYields(YieldModel):
    """The short rate is `level + sum(x^2)`. The factors are independent, and for pricing

        dx = kappa (theta - x) dt + sigma dW.

    The columns are zero yields, as in `GaussianYields`. A yield is a parabola in each factor, so
    the posterior can have a mode for each choice of their signs, and the filter follows them all.

    Attributes:
        kappa, theta, sigma: [N].
        level: the least short rate. The default is zero.
        risk_price: [N]; in history the drift is higher by `sigma risk_price`.
    """

    kappa: Any
    theta: Any
    sigma: Any
    noise: Any
    level: Any = None
    risk_price: Any = None

    constraints: ClassVar[Mapping[str, Real]] = {
        **dict.fromkeys(("kappa", "theta", "sigma", "noise"), Positive(1)),
        "level": Real(unit=0.01),
        "risk_price": Real(1),
    }

    @property
    def states(self) -> int:
        return self.kappa.shape[-1]

    def check_shapes(self) -> None:
        super().check_shapes()
        self.require_shapes(dict.fromkeys(("theta", "sigma", "risk_price"), (self.states,)))

    def dynamics(self) -> Dynamics:
        premium = 0 if self.risk_price is None else self.sigma * self.risk_price / self.kappa
        short = lambda x: small.total(x**2, 0) + (0 if self.level is None else self.level)  # noqa: E731
        dynamics = reverting(self.kappa, self.theta + premium, self.sigma, short)
        # Each yield turns at -linear / (2 square). This mean of them counts the telling ones most.
        maturities = jnp.array(self.maturities, self.noise.dtype)
        _, linear, square = self._loadings(maturities)
        weights = square / (maturities * self.noise)[:, None] ** 2
        vertices = -(weights * linear).sum(axis=0) / (2 * weights * square).sum(axis=0)
        return self.quoting(dynamics._replace(exact=True), self.yields(), vertices)

    def log_prices(self, maturities: Array) -> Any:
        constant, linear, square = self._loadings(maturities)
        return lambda x: -constant - small.total(x[None] * (linear + square * x[None]), 1)

    def _loadings(self, maturities: Array) -> tuple[Array, Array, Array]:
        """Minus a bond's logarithm is constant [M] + linear [M, N] x + square [M, N] x^2."""
        kappa, theta, variance = (x[None, None] for x in (self.kappa, self.theta, self.sigma**2))
        gamma = jnp.sqrt(kappa**2 + 2 * variance)
        # The last node, of no weight, is the maturity. Squaring crowds the others near zero.
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        nodes, weights = np.append((nodes + 1) / 2, 1), np.append(weights * (nodes + 1) / 2, 0)
        times = maturities[:, None, None] * (nodes**2).astype(gamma.dtype)[None, :, None]
        gone = -jnp.expm1(-gamma * times)
        below = (kappa + gamma) * gone * (2 - gone) + 2 * gamma * (1 - gone) ** 2
        square, linear = gone * (2 - gone) / below, 2 * kappa * theta * gone**2 / (gamma * below)
        growth = kappa * theta * linear + variance * (square - linear**2 / 2)
        rate = (growth * weights.astype(gamma.dtype)[None, :, None]).sum(axis=(1, 2))
        constant = maturities * (rate + (0 if self.level is None else self.level))
        return constant, linear[:, -1], square[:, -1]

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        mean, spread, volatility = yield_moments(observations, pooled)
        root = np.sqrt(np.maximum(mean.mean(axis=1), 1e-4) / self.states)[:, None]
        each, sigma = (
            np.ones_like(root * np.ones(self.states)),
            volatility.mean(axis=1)[:, None] / root,
        )
        speeds = 8.0 ** np.arange(self.states)
        return [
            {
                "kappa": each * speeds * kappa,
                "theta": each * root,
                "sigma": each * sigma / 2,
                "noise": spread / 2,
            }
            for kappa in 0.03 * 5 ** ((0.4 + 0.618 * np.arange(count)) % 1)
        ]
