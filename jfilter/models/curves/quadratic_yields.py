"""The exponentially quadratic term structure (Frey and Runggaldier, 32)."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import Positive, Real
from jfilter.core.parameters import Parameter, Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.engines.particle.dynamics import Dynamics, reverting
from jfilter.engines.quadrature.line import Line
from jfilter.engines.quadrature.moves import GaussianMove
from jfilter.models.curves.quoted import QuotedModel, Quotes, mean_prices, zero_yields
from jfilter.models.curves.starting import USUAL_TAIL, quote_noise, yield_moments
from jfilter.numerics import small
from jfilter.observations.signals import Signals
from jfilter.pricing import term_structure

_NODES = 48


class QuadraticYields(QuotedModel):
    """The short rate is `level + sum(x^2)`. The factors are independent, and for pricing

        dx = kappa (theta - x) dt + sigma dW.

    The columns are zero yields, as in `GaussianYields`. A yield is a parabola in each factor, so
    the posterior can have a mode for each choice of their signs, and the filter follows them all.

    Attributes:
        kappa, theta, sigma: [N].
        level: the least short rate. The default is zero.
        risk_price: [N]; in history the drift is higher by `sigma risk_price`.
    """

    kappa: Float[Parameter, "*B factors"] = parameter(Positive())
    theta: Float[Parameter, "*B factors"] = parameter(Positive())
    sigma: Float[Parameter, "*B factors"] = parameter(Positive())
    noise: Float[Parameter, "*B maturities"] = parameter(Positive())
    level: Scalar | None = parameter(Real(unit=0.01), default=None)
    risk_price: Float[Parameter, "*B factors"] | None = parameter(Real(), default=None)

    bond_prices, discount_curve = term_structure.bond_prices, term_structure.discount_curve
    filtered_prices = mean_prices

    @property
    def states(self) -> int:
        return self.kappa.shape[-1]

    def has_one_factor(self) -> bool:
        return self.states == 1

    def has_one_peak(self) -> bool:
        return False

    def dynamics(self) -> Dynamics:
        short = lambda x: small.total(x**2, 0) + (0 if self.level is None else self.level)  # noqa: E731
        dynamics = reverting(self.kappa, self._mean(), self.sigma, short)
        yields = zero_yields(self, self.noise.dtype)
        return self.quoting(dynamics._replace(exact=True), yields, self._vertices())

    def line(self) -> Line:
        (kappa,), (mean,), (sigma,) = self.kappa, self._mean(), self.sigma
        yields, sides = zero_yields(self, kappa.dtype), jnp.array([0.5, -0.5], kappa.dtype)
        return Line(
            GaussianMove.matching(mean, sigma**2 / (2 * kappa)),
            lambda _, length: GaussianMove.reverting(kappa, mean, sigma, length),
            lambda x, _: yields(x[None]),
            self.noise,
            lambda *_: self._vertices() + sides,
            self.tail,
        )

    def _mean(self) -> Array:
        """Of each factor in history."""
        premium = 0 if self.risk_price is None else self.sigma * self.risk_price / self.kappa
        return self.theta + premium

    def _vertices(self) -> Array:
        """Each yield turns at -linear / (2 square). This mean counts the telling ones most."""
        maturities = jnp.array(self.maturities, self.noise.dtype)
        _, linear, square = self._loadings(maturities)
        weights = square / (maturities * self.noise)[:, None] ** 2
        return -(weights * linear).sum(axis=0) / (2 * weights * square).sum(axis=0)

    def log_prices(self, maturities: Array) -> Quotes:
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

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        mean, _, volatility = yield_moments(observations, pooled)
        root = np.sqrt(np.maximum(mean.mean(axis=1), 1e-4) / self.states)[:, None]
        theta = np.tile(root, self.states)
        sigma = np.tile(volatility.mean(axis=1)[:, None] / root / 2, self.states)
        speeds = np.ones_like(theta) * 8.0 ** np.arange(self.states)
        values = {"theta": theta, "sigma": sigma, "noise": quote_noise(observations, pooled)}
        values |= {"tail": 0 * root[:, 0] + USUAL_TAIL}
        return [
            values | {"kappa": speeds * kappa}
            for kappa in 0.03 * 5 ** ((0.4 + 0.618 * np.arange(count)) % 1)
        ]
