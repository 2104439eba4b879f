"""Brownian information about a cash flow (Brody, Hughston and Macrina; Ikpe, chapter 2)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import concrete, replace
from jfilter.core.constraints import Given, Positive, Real, Simplex
from jfilter.core.results import tolerance
from jfilter.core.status import InputError
from jfilter.engines.bridge import pinned
from jfilter.engines.bridge.base import initial_by_step
from jfilter.engines.bridge.information import InformationModel


class BrownianInformation(InformationModel):
    """The market sees `sigma * t * H` plus a standard Brownian bridge, for a cash flow H.

    Attributes:
        sigma: the information rate.
        maturity: when H is paid.
        payoffs, prior: [K] values of H, which a fit never moves, and their probabilities.
        widths: optional [K]; H is then normal around each payoff with these standard deviations.
        price_rate: if given, the data are not the information but the prices of a bond with two
            payoffs, discounted at this rate. A price at time zero then takes the prior's place.
    """

    sigma: Any
    price_rate: float | None = eqx.field(default=None, static=True, kw_only=True)

    constraints: ClassVar[Mapping[str, Real]] = {
        "sigma": Positive(),
        "payoffs": Given(1),
        "prior": Simplex(),
        "widths": Positive(1),
    }

    def check_shapes(self) -> None:
        super().check_shapes()
        if self.price_rate is not None:
            payoffs = concrete(self.payoffs)
            equal = payoffs is not None and (np.diff(payoffs) == 0).any()
            if self.shape_of("payoffs") != (2,) or self.widths is not None or equal:
                raise InputError(
                    "prices reveal the information only for two distinct, exact payoffs"
                )
            if not isinstance(self.price_rate, int | float) or not abs(self.price_rate) < 1:
                raise InputError(f"price_rate must be a fraction, got {self.price_rate!r}")

    def terminal_scale(self) -> Any:
        return self.sigma * self.maturity

    def log_density(self, size: Array, log_size: Array, time: Array) -> Array:
        return -(size**2 / time + jnp.log(2 * np.pi * time)) / 2

    def brownian_volatility(self) -> Any:
        return 1.0

    def needs_path(self, observations: Any) -> bool:
        return self.price_rate is not None

    def integrates(self) -> bool:
        return False

    def spread_out(self, time: Array, left: Array, position: Array) -> tuple[Array, Array, Array]:
        """Normal priors are conjugate; the nodes only carry each posterior component."""
        mean, spread = (x[:, None] * self.terminal_scale() for x in (self.payoffs, self.widths))
        share, pull = left / self.maturity, spread**2 / self.maturity
        ratio = share + pull * time / self.maturity
        miss = position - mean * time / self.maturity
        logs = ((position**2 - miss**2 / ratio) / jnp.where(time > 0, time, 1) - jnp.log(ratio)) / 2
        nodes, weights = (
            x[None].astype(time.dtype) for x in np.polynomial.hermite_e.hermegauss(32)
        )
        ends = (mean * share + pull * position) / ratio + spread * jnp.sqrt(share / ratio) * nodes
        logs += np.log(weights / weights.sum())
        return ends, logs, logs

    def draw_bridge(self, rng: Any, terminal: np.ndarray, dates: np.ndarray) -> np.ndarray:
        return pinned.brownian(rng, terminal, np.append(dates, self.maturity))

    def quoted(self, dates: np.ndarray, positions: np.ndarray) -> Any:
        if self.price_rate is None:
            return positions
        mean = jnp.vectorize(lambda t, x: self.law_at(t, x)[0].mean)(
            *np.broadcast_arrays(dates, positions)
        )
        if (np.abs(np.subtract.outer(mean, self.payoffs)) < 1e-14 * np.abs(self.payoffs)).any():
            raise InputError("prices reach a payoff to within rounding; simulate to an earlier end")
        return np.exp(-self.price_rate * (self.maturity - dates)) * np.asarray(mean)

    def information(self, path: Any, prior: Any) -> tuple[Any, Any, Array]:
        if self.price_rate is None:
            return super().information(path, prior)
        (low, high), rate = self.payoffs, self.price_rate
        gap = high - low

        def invert(prices: Array, times: Array, odds: Array) -> tuple[Array, Array, Array]:
            left = jnp.where(jnp.isnan(prices), self.maturity, self.maturity - times)
            growth = jnp.exp(rate * left)
            chance = jnp.where(
                jnp.isnan(prices), 0.5, (jnp.nan_to_num(prices) * growth - low) / gap
            )
            slope = left / (self.maturity * self.sigma * gap)
            logit = jnp.log(chance) - jnp.log1p(-chance)
            position = slope * (logit - odds) + self.sigma * times * (low + high) / 2
            log_jacobian = jnp.log(slope * growth / (gap * chance * (1 - chance)))
            if chance.dtype == jnp.float32:  # this close to a payoff, rounding sets the odds
                blur = jnp.finfo(chance.dtype).eps * abs(low / gap + chance)
                lost = blur > tolerance(chance.dtype) * chance * (1 - chance)
                log_jacobian = jnp.where(lost, jnp.nan, log_jacobian)
            return jnp.where(jnp.isnan(prices), jnp.nan, position), log_jacobian, logit

        prices, odds = path.values[:, 0], jnp.log(self.prior[1] / self.prior[0])
        opening = ~jnp.isnan(prices) & (path.times == 0)
        earlier, then = path.previous[:, 0], path.times - path.spans[:, 0]
        initial = earlier[(~jnp.isnan(prices)).argmax()]
        first = jnp.where(path.start == 0, initial, jnp.nan)
        first = jnp.where(opening.any(), prices[opening.argmax()], first)
        odds = jnp.where(jnp.isnan(first), odds, invert(first, 0 * path.start, odds)[2])
        if prior is not None:  # the odds at time zero, whichever way that run found them
            chances, time = prior.probabilities, prior.observed
            seen = self.sigma * gap * (prior.position - self.sigma * time * (low + high) / 2)
            odds = jnp.log(chances[1] / chances[0]) - seen * self.maturity / (self.maturity - time)
        values, log_jacobian, _ = invert(prices, path.times, odds)
        previous = invert(earlier, then, odds)[0]
        total = jnp.where(jnp.isnan(prices) | opening, 0, log_jacobian).sum()
        model = replace(self, prior=jax.nn.softmax(jnp.stack([0 * odds, odds])))
        return model, replace(path, values=values[:, None], previous=previous[:, None]), total

    def faults(self, data: Any) -> dict[str, np.ndarray]:
        faults, payoffs = super().faults(data), concrete(self.payoffs)
        if self.price_rate is None:
            return faults
        faults = {cause: wrong for cause, wrong in faults.items() if "must be zero" not in cause}
        if payoffs is not None:
            forward = data.values[..., 0] * np.exp(self.price_rate * (self.maturity - data.times))
            outside = (forward - payoffs[..., :1]) * (forward - payoffs[..., 1:]) >= 0
            faults["a point where the price is outside the range of the discounted payoffs"] = (
                outside
            )
        return faults

    def admits(self, summary: Any) -> Array:
        return super().admits(summary) | (self.price_rate is not None)

    def unidentified(self, observations: Any) -> dict[str, str]:
        opening = (observations.times == 0) & ~np.isnan(observations.values[..., 0])
        given = ~np.isnan(initial_by_step(observations)[..., 0])
        opening = opening | (given & (observations.start == 0)[:, None])
        if self.price_rate is not None and opening.any(axis=1).all():
            return {"prior": "each series' price at time zero takes its place"}
        return {}

    def starts(self, observations: Any, pooled: bool, count: int) -> list[dict[str, np.ndarray]]:
        return [{"sigma": np.asarray(self.sigma) * factor} for factor in (3.0, 1 / 3)][:count]
