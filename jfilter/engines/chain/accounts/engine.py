"""A hidden factor on the banded grid, with accounts that reveal it (Yang, 3.4)."""

from itertools import pairwise
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jfilter.core.arrays import larger, replace, safe_log, take_steps
from jfilter.core.checks import not_negative
from jfilter.core.results import Evidence, FilterResult, with_errors
from jfilter.core.status import Causes, InputError
from jfilter.engines import grid_errors
from jfilter.engines.batches import each
from jfilter.engines.chain.accounts.credit import (
    DEFAULT,
    JUMP,
    Terms,
    credit_terms,
    latest_accounts,
)
from jfilter.engines.chain.description import Chain
from jfilter.engines.chain.grid import FEWEST_HALVED, MAX_SUBSTEPS, GridModel
from jfilter.engines.chain.sampled import gaussian_factors
from jfilter.engines.discrete import StateProbabilities
from jfilter.numerics import brownian
from jfilter.numerics.generators import Bands, balanced, birth_death
from jfilter.numerics.moments import Moments
from jfilter.observations.firms import Firm
from jfilter.observations.signals import Signals, refuse_samples

_NOTHING = -1e4  # the log assets of a firm that has failed; JSON has no infinity
_TRACKS = 3  # one more than the accounts that can await publication at once
_MOST_KILLING = 10.0  # in one step's transport, which is slow in proportion; its end takes the rest


class FactorLaw(StateProbabilities):
    """The factor's law, and the log `assets` of the latest published accounts, with their date."""

    assets: Float[Array, "*batch"]
    dated: Float[Array, "*batch"]


class AccountsModel(Firm, GridModel):
    """The columns are the log stock price, and the log assets and the factor of any accounts.

    Accounts stand at the date that they are about. Events of type 0 are the jumps, and of type 1
    the default. The posterior is Yang's, from prices, jumps and published accounts. The likelihood
    also has the assets and the default, whose hazard at each value of the factor is averaged over
    a step. The error counts the grid and those steps, and both grow finer outside `jit`.

    A return is normal with the stock's drift at the factor of its own date, as if that value had
    held since the last price. Give prices that are frequent beside the factor's reversion.

    Attributes:
        delay: from the accounts' date to their publication.
        plug_in: price at the filtered mean (Yang, 3.5.1), not over the whole posterior.
        states, reach: the grid's points, and its half-width in long-run standard deviations.
    """

    delay: float = eqx.field(default=0.0, static=True, kw_only=True)
    plug_in: bool = eqx.field(default=False, static=True, kw_only=True)
    states: int = eqx.field(default=96, static=True, kw_only=True)
    reach: float = eqx.field(default=6.5, static=True, kw_only=True)
    substeps: int = eqx.field(default=64, static=True, kw_only=True)
    market_only: bool = eqx.field(default=False, static=True, init=False, repr=False)

    observes: ClassVar[type[Signals]] = Signals
    column_names: ClassVar[tuple[str, ...]] = ("log price", "log assets", "factor")

    # What a model supplies, for one row of parameters.

    def terms(self, factor: Array) -> Terms:
        """At one value."""
        raise NotImplementedError

    def is_positive(self) -> bool:
        """Whether the grid is even in the factor's logarithm."""
        raise NotImplementedError

    def limits(self) -> tuple[Array, Array]:
        """The grid's ends, on its own scale: by default, around where the drift is zero."""
        drift = jax.value_and_grad(lambda place: self.working(place)[1])

        def newton(_: int, place: Array) -> Array:
            value, slope = drift(place)
            step = value / abs(slope)
            return place + (step / jnp.sqrt(1 + step**2) if self.is_positive() else step)

        centre = lax.fori_loop(0, 30, newton, jnp.zeros_like(self.stock_volatility))  # type: ignore[attr-defined]
        half = self.reach * jnp.sqrt(self.working(centre)[2] / (-2 * drift(centre)[1]))
        return centre - half, centre + half

    def working(self, place: Array) -> tuple[Array, Array, Array]:
        """The factor at a place on the grid's scale, and that place's drift and variance."""
        factor = jnp.exp(place) if self.is_positive() else place
        drift, volatility = self.terms(factor)[:2]
        if not self.is_positive():
            return factor, drift, volatility**2
        return factor, drift / factor - (volatility / factor) ** 2 / 2, (volatility / factor) ** 2

    def _grid(self) -> tuple[Array, Array, Bands]:
        low, high = self.limits()
        places = low + (high - low) * jnp.linspace(0, 1, self.states, dtype=low.dtype)
        factors, drift, variance = jax.vmap(self.working)(places)
        return places, factors, birth_death(places[None], drift[None], variance[None])

    def state_values(self) -> Array:
        return jax.vmap(AccountsModel._grid)(self)[1]

    def transitions(self) -> Bands:
        return jax.vmap(AccountsModel._grid)(self)[2]

    def initial_law(self, time: Array) -> Array:
        return balanced(*self.transitions())[..., 0, :]

    def open_edges(self) -> tuple[bool, bool]:
        return True, True

    def has_events(self) -> bool:
        return False  # of the kind that has time-rescaled residuals

    def cut_count(self) -> int:
        """Refinement leaves ample substeps, and the cuts then keep pace with the grid."""
        if self.substeps < MAX_SUBSTEPS:
            return super().cut_count()
        return max(AccountsModel.substeps, self.states // 6)

    def target(self, observations: Any) -> Array:
        chosen = self.states != AccountsModel.states
        return grid_errors.target(observations, chosen, _account_count(observations))

    def refined(self, observations: Any, causes: Causes = ()) -> Self | None:
        finer = super().refined(observations, causes)
        # Accounts are sharp, so one doubling would seldom repay its compilation.
        usual = AccountsModel.states, 4 * AccountsModel.states - 3
        if finer is not None and finer.states > self.states and self.states in usual:
            return finer.finer()
        return finer

    def wider(self) -> Self | None:
        # A heavy tail stretches the grid with the square of its reach, so that grows gently.
        wider = super().wider()
        return wider and replace(wider, reach=1.5 * self.reach)

    def audited(self, observations: Signals, result: Any, at: Array | None, prior: Any) -> Evidence:
        """Coarser grids, on steps of half the length, show the error from each."""
        steps = self._prepared(observations, None)[0]
        shorter = steps.split(steps.times - steps.gaps / 2)[0]

        def rerun(model: Self, data: Signals) -> Array:
            return model.sweep(model.chain(data), data, None, fast=True)[0].log_likelihood

        half = self.coarser()
        middle = rerun(half, shorter)
        first = middle - result.log_likelihood
        if half.states >= FEWEST_HALVED:
            by_grid = (rerun(half.coarser(), shorter) - middle) / 4
        else:
            by_grid = rerun(half, steps) - result.log_likelihood
        error = abs(by_grid) + 2 * abs(first - by_grid)
        if isinstance(result, FilterResult):
            law, coarse = result.posterior, half._published(observations, at).posterior
            # A factor that may be zero is measured by its long-run standard deviation.
            scale = law.mean if self.is_positive() else jnp.ptp(law.values, -1) / (2 * self.reach)
            shift = abs(law.mean - coarse.mean) / scale
            error = jnp.maximum(error, jnp.nan_to_num(shift).reshape(len(error), -1).max(axis=1))
        return grid_errors.judged(result, error, observations, _account_count(observations))

    def check_shapes(self) -> None:
        super().check_shapes()
        if not (0 <= self.delay < np.inf and self.reach > 0):
            raise InputError("delay must not be negative, and reach must be positive")

    def check(self, observations: Any) -> None:
        if not isinstance(observations, Signals) or observations.values.shape[-1] != 3:
            raise InputError(
                f"{type(self).__name__} needs Signals of log price, log assets and factor"
            )
        if observations.types > 2:
            raise InputError("there are two types of event: 0 for a jump, and 1 for the default")
        self.check_history(observations, DEFAULT)
        self.check_no_initial(observations, slice(1, 3))
        if self.on_host(observations):
            factors = np.asarray(observations.values[..., 2])
            refuse_samples(
                observations, (factors <= 0) & self.is_positive(), "a factor that is not positive"
            )
            for row, (times, seen) in enumerate(
                zip(observations.times, ~np.isnan(factors), strict=True)
            ):
                if (times[seen][_TRACKS - 1 :] - times[seen][: 1 - _TRACKS] < self.delay).any():
                    raise InputError(f"series {row}: the delay spans over two sets of accounts")

    def _terms_at(self, factors: Array) -> Terms:
        """Each [B, 1, N], at factors [B, N]."""
        terms = jax.vmap(lambda model, x: jax.vmap(model.terms)(x))(self, factors)
        return jax.tree.map(lambda x: x[:, None], terms)

    def readings(self, observations: Signals) -> tuple[Array, Moments]:
        return self._returns(self._terms_at(self.state_values()), observations)

    def _returns(self, terms: Terms, data: Signals) -> tuple[Array, Moments]:
        variance, spans = self.stock_volatility[:, None, None] ** 2, data.spans[..., :1]  # type: ignore[attr-defined]
        mean = (terms.stock_drift - variance / 2) * spans
        moments = Moments(mean[..., None], (variance * spans)[..., None])
        return (data.values - data.previous)[..., :1], moments

    def chain(self, data: Signals) -> Chain:
        places, factors, bands = jax.vmap(AccountsModel._grid)(self)
        terms = self._terms_at(factors)
        logs = gaussian_factors(*self._returns(terms, data))
        failed = (data.marks == DEFAULT)[..., None]
        alive = jnp.cumsum(failed, axis=1) == failed.astype(int)
        rates = jnp.where(alive, data.exposure[..., :1], 0) * terms.jump_rate
        logs += jnp.where((data.marks == JUMP)[..., None], safe_log(rates), 0)
        resets, revealed = self._revealed(places, data.values[..., 2:])
        gaps = data.gaps[..., None]
        hazard = rates * gaps
        if not self.market_only:
            failing, density = (jnp.where(alive, x, 0) for x in credit_terms(terms, data))
            hazard, logs = hazard + failing, logs + density
        # A grid's far end can have rates of millions, where no probability is left.
        during = jnp.where(gaps > 0, -larger(-hazard, -_MOST_KILLING), 0)
        killing, logs = during / jnp.where(gaps > 0, gaps, 1), logs + revealed - (hazard - during)
        return Chain(balanced(*bands)[:, 0], bands, killing, log_factors=logs, resets=resets)

    def _revealed(self, places: Array, factors: Array) -> tuple[Array, Array]:
        """A cubic spline spreads a revealed value, smoothly as the grid moves."""
        seen = ~jnp.isnan(factors)
        factors = jnp.where(seen, factors, 1)
        point, places = jnp.log(factors) if self.is_positive() else factors, places[:, None]
        spacing = places[..., 1:2] - places[..., :1]
        point = -larger(-larger(point, places[..., :1]), -places[..., -1:])  # beyond is an edge
        away = abs(places - point) / spacing
        weights = (larger(2 - away, 0) ** 3 - 4 * larger(1 - away, 0) ** 3) / 6
        density = weights / spacing / (factors if self.is_positive() else 1)
        return jnp.where(seen, weights / weights.sum(axis=2, keepdims=True), 0), jnp.where(
            seen, safe_log(density), 0
        )

    def forward(self, observations: Any, at: Array | None, prior: Any) -> FilterResult:
        if prior is not None:
            raise InputError(
                "accounts reset this filter, so run it from the latest ones, with no prior"
            )
        result = self._published(observations, at)
        return FilterResult(*with_errors(self.evidence(observations), result), result.posterior)

    def _published(self, observations: Signals, at: Array | None) -> FilterResult:
        """The filter of the market, which knows the accounts that are out."""
        times = observations.end[:, None] if at is None else at
        market, values = replace(self, market_only=True), observations.values
        order = jnp.cumsum(~jnp.isnan(values[..., 2]), axis=1)

        # Accounts wipe out all before them. A track that sees every third set is therefore the
        # filter from that set's publication to the next one's.
        def track(number: Array) -> FilterResult:
            hidden = values.at[..., 2].set(
                jnp.where(order % tracks == number, values[..., 2], jnp.nan)
            )
            return GridModel.forward(market, replace(observations, values=hidden), times, None)

        tracks = _TRACKS if self.delay else 1
        results = lax.map(track, jnp.arange(tracks, dtype=order.dtype))
        published = observations.times[:, None] + self.delay <= times[..., None]
        chosen = jnp.where(published, order[:, None], 0).max(axis=2) % tracks
        law = jax.tree.map(lambda x: x[chosen, *jnp.indices(chosen.shape)], results.posterior)
        law = _with_accounts(law, observations, published)
        worst = jax.tree.map(lambda x: x.max(axis=0), replace(results, posterior=None))
        law = jax.tree.map(lambda x: x[:, 0], law) if at is None else law
        return replace(worst, posterior=law)

    def backward(self, observations: Any, at: Array) -> FilterResult:
        result = GridModel.backward(replace(self, market_only=True), observations, at)
        law = _with_accounts(
            result.posterior, observations, observations.times[:, None] <= at[..., None]
        )
        return FilterResult(*with_errors(self.evidence(observations), result), law)

    def likeliest(self, observations: Any) -> Any:
        raise InputError("accounts reset this model's chain; use `smooth`")

    def _alive(self, law: FactorLaw, horizons: Array) -> Array:
        factors = law.mean[None] if self.plug_in else law.values
        motion = jax.tree.map(lambda x: x[None], jax.vmap(self.terms)(factors).motion(law.assets))
        spans = (law.time - law.dated + horizons)[:, None]
        alive = jnp.exp(brownian.log_survival(*motion, spans + 0 * motion[0])) + 0 * law.assets  # type: ignore[call-arg]
        alive = jnp.where(law.assets <= _NOTHING, 0, alive)
        return alive[:, 0] if self.plug_in else (alive * law.probabilities[None]).sum(axis=1)

    def survival_since_accounts(self, posterior: FactorLaw, horizons: Any) -> Array:
        """Yang's D(t, T). Unlike `CreditCurve.survival`, it is not conditional on survival to t."""
        horizons = jnp.asarray(not_negative(horizons, "horizons"), posterior.time.dtype)
        values = each(lambda model, law: model._alive(law, horizons.ravel()), self, posterior)
        return values.reshape(posterior.time.shape + horizons.shape)

    def survival(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        alive = self._alive(posterior, jnp.append(horizons, 0))
        return alive[:-1] / jnp.where(alive[-1] == 0, 1, alive[-1])

    def survival_error(self, posterior: Any, horizons: Array, exposure: Array, grade: Any) -> Array:
        laws = posterior, posterior.halved(), posterior.halved().halved()
        alive = [self.survival(law, horizons, exposure, grade) for law in laws]
        return grid_errors.from_halvings([abs(fine - coarse) for fine, coarse in pairwise(alive)])


def _account_count(data: Signals) -> Array:
    return (data.values[..., 2] == data.values[..., 2]).sum(axis=-1)


def _with_accounts(law: Any, data: Signals, known: Array) -> FactorLaw:
    """`known` [B, M, S] says which steps' accounts are out. A failed firm's assets are zero."""
    latest = jnp.where(known, latest_accounts(data)[:, None], -1).max(axis=2)
    assets, dated = (
        jnp.where(latest < 0, jnp.nan, take_steps(x, latest))
        for x in (data.values[..., 1], data.times)
    )
    failed = ((data.marks == DEFAULT)[:, None] & (data.times[:, None] <= law.time[..., None])).any(
        axis=2
    )
    return FactorLaw(
        law.time, law.probabilities, law.values, jnp.where(failed, _NOTHING, assets), dated
    )
