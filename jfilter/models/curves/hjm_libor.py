"""The two-rate HJM model with a hidden market price of risk (Frey and Runggaldier, 9-12, 36)."""

from dataclasses import KW_ONLY

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import Given, Positive, Real
from jfilter.core.parameters import Parameter, Scalar, parameter, setting
from jfilter.core.status import InputError
from jfilter.engines.batches import each
from jfilter.engines.particle.dynamics import Dynamics
from jfilter.engines.particle.engine import GUIDED_PARTICLES, MAX_PARTICLES
from jfilter.engines.particle.posterior import Particles
from jfilter.models.curves.quoted import QuotedModel, Quotes, mean_prices
from jfilter.pricing import term_structure
from jfilter.pricing.discount import DiscountCurve


class HJMLibor(QuotedModel):
    """Forward rates have the volatility `sigma |r|^elasticity exp(-decay (T - t))`.

    The same Brownian motion moves the market price of risk,

        d psi = risk_speed (risk_mean - psi) dt + risk_volatility |psi|^risk_elasticity dW.

    The columns are simple rates (equation 1) up to each maturity, as fractions. The state is the
    short rate's distance from the first forward curve, the variance accrued, psi, and the time
    since the start. That is equivalent to the paper's two rates, and has no singularity.

    Attributes:
        zero_rates: [D] the continuously compounded curve at the window's start, by maturity.
        tenor: if given, each column is the forward rate over this time before its maturity.
    """

    zero_rates: Float[Parameter, "*B maturities"] = parameter(Given())
    sigma: Scalar = parameter(Positive())
    decay: Scalar = parameter(Positive())
    noise: Float[Parameter, "*B maturities"] = parameter(Positive())
    elasticity: Scalar = parameter(Real(), default=0.5)
    risk_speed: Scalar = parameter(Positive(), default=1.0)
    risk_mean: Scalar = parameter(Real(), default=0.0)
    risk_volatility: Scalar = parameter(Positive(), default=0.3)
    risk_elasticity: Scalar = parameter(Real(), default=0.0)
    tenor: float | None = eqx.field(default=None, static=True)
    _: KW_ONLY
    particles: int = setting(default=GUIDED_PARTICLES, limits=(2, MAX_PARTICLES))

    bond_prices, discount_curve = term_structure.bond_prices, term_structure.discount_curve
    filtered_prices = mean_prices

    def has_one_factor(self) -> bool:
        return False

    def check_shapes(self) -> None:
        super().check_shapes()
        DiscountCurve(self.maturities, jnp.zeros(self.columns()))
        if self.tenor is not None and not 0 < self.tenor <= min(self.maturities):
            raise InputError("tenor must be positive, and no longer than the first maturity")

    def _curve(self) -> DiscountCurve:
        return DiscountCurve(self.maturities, self.zero_rates)

    def dynamics(self) -> Dynamics:
        curve, speed = self._curve(), self.risk_speed

        def short(state: Array) -> Array:
            return curve.forward(state[3] + 1e-6) + state[0]

        def move(state: Array, noise: Array, length: Array, _: object) -> tuple[Array, None]:
            # The volatilities and psi are held through the move, and the rest is integrated.
            x, accrued, psi, age = state
            g = self.sigma * _power(short(state), self.elasticity)
            gone, reverted = -jnp.expm1(-self.decay * length), -jnp.expm1(-speed * length)
            load = gone / self.decay
            spread = load * (1 - gone / 2)
            drift = accrued * (1 - gone) + g**2 * load / 2 + g * psi - self.decay * x
            x += drift * load + g * jnp.sqrt(spread) * noise[0]
            accrued += (g**2 - 2 * self.decay * accrued) * spread
            shock = jnp.sqrt(reverted * (1 - reverted / 2) / speed) * noise[0]
            psi += (self.risk_mean - psi) * reverted + self._risk_spread(psi) * shock
            return jnp.stack([x, accrued, psi, age + length]), None

        def begin(noise: Array) -> tuple[Array, None]:
            spread = self._risk_spread(self.risk_mean) / jnp.sqrt(2 * speed)
            psi = self.risk_mean + spread * noise[0]
            return jnp.stack([0 * psi, 0 * psi, psi, 0 * psi]), None

        ends = jnp.array(self.maturities, self.noise.dtype)
        spans = ends if self.tenor is None else jnp.full_like(ends, self.tenor)
        early, late = self.log_prices(ends - spans), self.log_prices(ends)
        dynamics = Dynamics((1, 1), begin, move, short, pace=jnp.maximum(speed, 2 * self.decay))
        return self.quoting(dynamics, lambda state: jnp.expm1(early(state) - late(state)) / spans)

    def _risk_spread(self, psi: Array) -> Array:
        return self.risk_volatility * _power(psi, self.risk_elasticity)

    def log_prices(self, maturities: Array) -> Quotes:
        curve, load = self._curve(), -jnp.expm1(-self.decay * maturities) / self.decay

        def logs(state: Array) -> Array:
            first = curve.exponent(state[3]) - curve.exponent(state[3] + maturities)
            return first - load * state[0] - load**2 * state[1] / 2

        return logs

    def risk_price(self, posterior: Particles) -> Array:
        """The filtered market price of risk."""
        return posterior.state_mean[..., 2]

    def forward_rate(self, posterior: Particles, horizon: float) -> Array:
        """The filtered instantaneous forward rate this far ahead: the paper's second rate."""

        def one(model: HJMLibor, law: Particles) -> Array:
            (x, accrued, _, age), fade = law.state_mean, jnp.exp(-model.decay * horizon)
            departure = x + accrued * (1 - fade) / model.decay
            return model._curve().forward(age + horizon) + fade * departure

        return each(one, self, posterior)


def _power(value: Array, exponent: Array) -> Array:
    """|value|^exponent, rounded off within a hundredth of a basis point of zero."""
    return jnp.exp(exponent / 2 * jnp.log(value**2 + 1e-12))
