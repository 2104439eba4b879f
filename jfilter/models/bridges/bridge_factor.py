"""A credit factor seen through bridge noise (Ikpe, 6.3 and 6.4)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.scipy.special import ndtr, ndtri
from numpy.typing import ArrayLike

from jfilter.core.arrays import concrete, larger
from jfilter.core.checks import fraction
from jfilter.core.constraints import Given, Positive
from jfilter.core.parameters import Scalar, parameter
from jfilter.core.results import Simulation
from jfilter.core.status import InputError
from jfilter.engines.batches import each
from jfilter.engines.kalman.engine import KalmanModel
from jfilter.engines.kalman.posterior import Gaussian
from jfilter.engines.kalman.system import Steps, System, covariance_of, discretised
from jfilter.numerics import small
from jfilter.numerics.storing import series_last
from jfilter.observations.initial import initial_values
from jfilter.observations.signals import Signals, refuse_samples
from jfilter.pricing.discount import Discount, as_discount

_HALVINGS = 14  # enough for kappa times a gap of 1,600


class BridgeFactor(KalmanModel):
    """A factor `dX = -kappa X dt + sigma dB`, from a standard normal law at time zero, is seen as

        Y = integral of (information_rate t / maturity) X dt + noise * bridge,

    where the bridge has the covariance of a Brownian one, and is zero at maturity. The states are
    X, that integral and the bridge. The filter is exact for a Brownian bridge, and the best linear
    one for any other Lévy bridge of finite variance. Default is X at maturity below the level that
    gives it the chance `default_probability` at time zero.

    A window that starts later is conditional on the observations' `initial`, if they have one.

    Attributes:
        information_rate: alpha.
        ramp: if false, the integrand has the constant `information_rate` (equation 6.38).
    """

    information_rate: Scalar = parameter(Positive())
    kappa: Scalar = parameter(Positive(), default=1.0)
    sigma: Scalar = parameter(Positive(), default=1.0)
    noise: Scalar = parameter(Positive(), default=1.0)
    maturity: Scalar = parameter(Given(), default=1.0)
    default_probability: Scalar = parameter(Given(), default=0.1)
    ramp: bool = eqx.field(default=True, static=True)

    def dimensions(self) -> tuple[int, int]:
        return 3, 1

    def check_shapes(self) -> None:
        maturity, chance = concrete(self.maturity), concrete(self.default_probability)
        if maturity is not None and (maturity <= 0).any():
            raise InputError(f"maturity must be positive, got {maturity}")
        if chance is not None and not ((chance > 0) & (chance < 1)).all():
            raise InputError(f"default_probability must be between 0 and 1, got {chance}")

    def check(self, observations: Signals) -> None:
        super().check(observations)
        maturity, times = concrete(self.maturity), observations.times
        if maturity is not None and isinstance(times, np.ndarray) and times.ndim == 2:
            seen = ~np.isnan(observations.values[..., 0])
            late = seen & (times > np.reshape(maturity, (-1, 1)).astype(times.dtype))
            refuse_samples(observations, late, "after the maturity")
            if (observations.start < 0).any():
                raise InputError("the bridge begins at time zero, so no window can start before")
            initial = np.where(observations.start[:, None] == 0, initial_values(observations), 0)
            opening = np.where(times <= 0, observations.values[..., 0], seen * initial)
            cause = "the signal is zero at time zero, so take its first value off the data"
            refuse_samples(observations, np.nan_to_num(opening) != 0, cause)

    def accumulates(self) -> bool:
        return True

    def em_obstacle(self) -> str:
        return "a signal that its states fix exactly"

    def system(self, observations: Signals) -> System:
        zero, one = jnp.zeros_like(self.kappa), jnp.ones_like(self.kappa)
        # The first step is from time zero to the window's start.
        gaps, ends = (
            jnp.concatenate([observations.start[None], series_last(x)])
            for x in (observations.gaps, observations.times)
        )
        steps = self._steps(gaps, ends)
        first, steps = (jax.tree.map(lambda x, i=i: x[i], steps) for i in (0, slice(1, None)))
        initial = covariance_of(jnp.stack([one, zero, zero], axis=1), None)
        initial = first.predicted(initial[0], initial)[1]
        design = jnp.stack([zero, one, self.noise])[None]
        return System(0 * design[0], initial, steps, design, zero[None], zero[None])

    def _steps(self, gaps: Array, ends: Array) -> Steps:
        zero, one = jnp.zeros_like(self.kappa), jnp.ones_like(self.kappa)
        # X and its first two integrals over the gap, of which the signal's is a combination.
        drift = jnp.array([[-self.kappa, zero, zero], [one, zero, zero], [zero, one, zero]])
        shocks = covariance_of(jnp.stack([self.sigma, zero, zero], axis=1), None)
        local = discretised(drift, 0 * drift[0], shocks, gaps, _HALVINGS)
        rate, none = jnp.broadcast_to(self.information_rate, gaps.shape), jnp.zeros_like(gaps)
        slope = rate / self.maturity[None]
        signal = [none, slope * ends, -slope] if self.ramp else [none, rate, none]
        mix = jnp.moveaxis(jnp.array([[none + 1, none, none], signal]), 2, 0)
        carried = jnp.stack([none, none + 1], axis=1)
        transition = jnp.stack([small.apply(mix, local.transition[:, :, 0]), carried], axis=2)
        left = larger(self.maturity[None] - ends, 0)
        kept = jnp.where(gaps > 0, left / jnp.where(gaps > 0, left + gaps, 1), 1)[:, None, None]
        steps = Steps(transition, 0 * carried, small.sandwich(mix, local.covariance))
        return steps.widened(kept, gaps[:, None, None] * kept)

    def _at_maturity(self, time: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        left = larger(self.maturity - time, 0)
        fresh = -jnp.expm1(-2 * self.kappa * left) * self.sigma**2 / (2 * self.kappa)
        decay = jnp.exp(-self.kappa * left)
        return decay * mean, jnp.sqrt(decay**2 * variance + fresh)

    def _outlook(self, posterior: Gaussian) -> tuple[Array, Array]:
        mean, spread = self._at_maturity(posterior.time, posterior.mean[0], posterior.variance[0])
        unseen = self._at_maturity(0 * mean, 0 * mean, 1 + 0 * mean)[1]
        return mean, ndtr((unseen * ndtri(self.default_probability) - mean) / spread)

    def expected_factor(self, posterior: Gaussian) -> Array:
        """The mean of X at maturity, which prices a payment that is linear in it."""
        return each(BridgeFactor._outlook, self, posterior)[0]

    def default_probabilities(self, posterior: Gaussian) -> Array:
        return each(BridgeFactor._outlook, self, posterior)[1]

    def paid_in_full(self, posterior: Gaussian) -> Array:
        return 1 - self.default_probabilities(posterior)

    def bond_price(
        self, posterior: Gaussian, discount: Discount = 0.0, recovery: ArrayLike = 0.0
    ) -> Array:
        """The bond that pays one at maturity, or `recovery` on default."""
        left = each(lambda model, law: larger(model.maturity - law.time, 0), self, posterior)
        loss = (1 - fraction(recovery, "recovery")) * self.default_probabilities(posterior)
        return as_discount(discount).factor(left) * (1 - loss)

    def sample(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        at: ArrayLike | None = None,
        activity: float | None = None,
    ) -> Simulation:
        """With an `activity`, the bridge is that of a gamma process, centred and scaled."""
        maturity = np.asarray(self.maturity)[:, None]
        if start < 0 or end > maturity.min() or not (activity is None or activity > 0):
            raise InputError("the window must lie from 0 to the maturity, and activity be positive")
        first, second = random.split(key)
        data, hidden = self.engine.sample(first, start, end, paths, at)
        if activity is None:
            return Simulation(data, hidden)
        dates, states = hidden.times[None], hidden.values.copy()
        spans = np.diff(np.repeat(dates, paths, axis=0), prepend=0, append=maturity)
        sums = np.cumsum(random.gamma(second, activity * spans), axis=1)
        scale = np.sqrt(maturity * (activity * maturity + 1))
        states[..., 2] = scale * (sums[:, :-1] / sums[:, -1:] - dates / maturity)
        values = states[..., 1] + np.asarray(self.noise)[:, None] * states[..., 2]
        data = Signals.from_samples([hidden.times] * paths, values, start=start, end=end)
        return Simulation(data, hidden._replace(values=states))
