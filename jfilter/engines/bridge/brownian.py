"""Brownian information, which has closed forms, and can be read off the price of a bond."""

from dataclasses import field
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from numpy.polynomial.hermite_e import hermegauss

from jfilter.core.arrays import concrete, replace
from jfilter.core.constraints import Values
from jfilter.core.results import tolerance
from jfilter.core.status import InputError
from jfilter.engines.bridge import bond
from jfilter.engines.bridge.bond import Bond, Rate
from jfilter.engines.bridge.information import InformationEngine
from jfilter.engines.bridge.posterior import CashFlowLaw
from jfilter.numerics.loops import bisect
from jfilter.observations.signals import Signals, Summary


class BrownianEngine(InformationEngine):
    def integrates(self) -> bool:
        return False

    def spread_out(self, time: Array, left: Array, position: Array) -> tuple[Array, Array, Array]:
        """Normal priors are conjugate; the nodes only carry each posterior component."""
        model, scale = self.model, self.model.terminal_scale()
        assert model.widths is not None
        mean, spread = model.payoffs[:, None] * scale, model.widths[:, None] * scale
        share, pull = left / self.maturity, spread**2 / self.maturity
        ratio = share + pull * time / self.maturity
        miss = position - mean * time / self.maturity
        logs = ((position**2 - miss**2 / ratio) / jnp.where(time > 0, time, 1) - jnp.log(ratio)) / 2
        nodes, weights = (x[None].astype(time.dtype) for x in hermegauss(32))
        ends = (mean * share + pull * position) / ratio + spread * jnp.sqrt(share / ratio) * nodes
        logs += np.log(weights / weights.sum())
        return ends, logs, logs

    def closed_put(self, law: CashFlowLaw, strikes: Array, expiry: Array) -> Array | None:
        """The price rises with the information, so the put pays below one break-even level."""
        if self.model.widths is not None:
            return None
        span, left = expiry - law.observed, self.maturity - law.observed
        payoffs, chances = law.values[:, 0], law.probabilities
        means = law.position + span / left * (payoffs * self.model.terminal_scale() - law.position)
        spread = jnp.sqrt(span * (self.maturity - expiry) / left)

        def put(strike: Array) -> Array:
            def is_below(level: Array) -> Array:
                later = jax.nn.softmax(jnp.log(chances) - ((level - means) / spread) ** 2 / 2)
                return later @ payoffs < strike

            # The payoff is zero at the break-even level, so that level needs no derivative.
            ends = lax.stop_gradient((means.min() - 10 * spread, means.max() + 10 * spread))
            level = lax.stop_gradient(bisect(is_below, ends, 60)[0])
            return (chances * (strike - payoffs)) @ ndtr((level - means) / spread)

        return jax.vmap(put)(strikes)


class PriceEngine(BrownianEngine):
    """The data are prices of a bond with two payoffs, discounted at `rate`.

    With p the chance of the higher payoff that a price implies, and sigma the information rate,

        position = (T - t) (logit p - logit p_0) / (T sigma (high - low)) + sigma t middle,

    where `middle` is halfway between the payoffs.
    """

    rate: Rate = field(metadata={"static": True})

    def quoted_bond(self) -> Bond:
        """On the host. Payoffs that differ by series are [B, 1]."""
        payoffs = np.sort(np.asarray(concrete(self.model.payoffs)))
        low, high = payoffs.tolist() if payoffs.ndim == 1 else np.split(payoffs, 2, axis=-1)
        return Bond(self.maturity, self.rate, low, high)

    def _exponent(self, times: Values) -> Values:
        return Bond(self.maturity, self.rate, 0.0, 1.0).exponent(times)

    def needs_path(self, observations: Signals) -> bool:
        return True

    def admits(self, summary: Summary) -> Array:
        return jnp.ones_like(summary.opening, bool)

    def quoted(self, dates: np.ndarray, positions: np.ndarray) -> np.ndarray:
        mean_at = jnp.vectorize(lambda t, x: self.law_at(t, x)[0].mean)
        mean, payoffs = mean_at(*np.broadcast_arrays(dates, positions)), self.model.payoffs
        if (np.abs(np.subtract.outer(mean, payoffs)) < 1e-14 * np.abs(payoffs)).any():
            raise InputError("prices reach a payoff to within rounding; simulate to an earlier end")
        return np.exp(-self._exponent(dates)) * np.asarray(mean)

    def information(self, path: Signals, prior: CashFlowLaw | None) -> tuple[Self, Signals, Array]:
        low, high = self.model.payoffs
        gap, sigma = high - low, self.model.terminal_scale() / self.maturity

        def invert(prices: Array, times: Array, odds: Array) -> tuple[Array, Array, Array]:
            missing = jnp.isnan(prices)
            left = jnp.where(missing, self.maturity, self.maturity - times)
            growth = jnp.exp(self._exponent(jnp.where(missing, 0, times)))
            chance = jnp.where(missing, 0.5, (jnp.nan_to_num(prices) * growth - low) / gap)
            slope = left / (self.maturity * sigma * gap)
            logit = jnp.log(chance) - jnp.log1p(-chance)
            position = slope * (logit - odds) + sigma * times * (low + high) / 2
            log_jacobian = jnp.log(slope * growth / (gap * chance * (1 - chance)))
            if chance.dtype == jnp.float32:  # this close to a payoff, rounding sets the odds
                blur = jnp.finfo(chance.dtype).eps * abs(low / gap + chance)
                lost = blur > tolerance(chance.dtype) * chance * (1 - chance)
                log_jacobian = jnp.where(lost, jnp.nan, log_jacobian)
            return jnp.where(missing, jnp.nan, position), log_jacobian, logit

        prices, odds = path.values[:, 0], jnp.log(self.model.prior[1] / self.model.prior[0])
        opening = ~jnp.isnan(prices) & (path.times == 0)
        earlier, then = path.previous[:, 0], path.times - path.spans[:, 0]
        initial = earlier[(~jnp.isnan(prices)).argmax()]
        first = jnp.where(path.start == 0, initial, jnp.nan)
        first = jnp.where(opening.any(), prices[opening.argmax()], first)
        odds = jnp.where(jnp.isnan(first), odds, invert(first, 0 * path.start, odds)[2])
        if prior is not None:  # the odds at time zero, whichever way that run found them
            chances, time = prior.probabilities, prior.observed
            seen = sigma * gap * (prior.position - sigma * time * (low + high) / 2)
            odds = jnp.log(chances[1] / chances[0]) - seen * self.maturity / (self.maturity - time)
        values, log_jacobian, _ = invert(prices, path.times, odds)
        previous = invert(earlier, then, odds)[0]
        total = jnp.where(jnp.isnan(prices) | opening, 0, log_jacobian).sum()
        model = replace(self.model, prior=jax.nn.softmax(jnp.stack([0 * odds, odds])))
        path = replace(path, values=values[:, None], previous=previous[:, None])
        return replace(self, model=model), path, total

    def faults(self, data: Signals) -> dict[str, Values]:
        faults, payoffs = super().faults(data), concrete(self.model.payoffs)
        faults = {cause: wrong for cause, wrong in faults.items() if "must be zero" not in cause}
        if payoffs is None:
            return faults
        return faults | self.quoted_bond().faults(data.times, data.values[..., 0])

    def unidentified(self, observations: Signals) -> dict[str, str]:
        if bond.opens(observations):
            return {"prior": "each series' price at time zero takes its place"}
        return {}

    def caution(self, observations: Signals) -> str:
        return bond.caution(observations)
