"""A hidden factor on the banded grid, with accounts that reveal it (Yang, 3.4)."""

from abc import abstractmethod
from dataclasses import KW_ONLY
from itertools import pairwise
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jfilter.core.arrays import larger, replace, safe_log
from jfilter.core.checks import as_breaks, not_negative
from jfilter.core.engine import Resolution
from jfilter.core.parameters import is_default, setting
from jfilter.core.protocols import Obligor
from jfilter.core.results import Evidence, FilterResult, Simulation, with_errors
from jfilter.core.status import Causes, InputError
from jfilter.core.steps import Observations
from jfilter.engines import grid_errors
from jfilter.engines.batches import Result, each
from jfilter.engines.chain.accounts import histories
from jfilter.engines.chain.accounts.credit import DEFAULT, JUMP, SLACK, Terms, credit_terms
from jfilter.engines.chain.accounts.factor import (
    NOTHING,
    FactorLaw,
    grid_of,
    revealed,
    with_accounts,
)
from jfilter.engines.chain.description import Chain, gaussian_factors
from jfilter.engines.chain.grid import FEWEST_HALVED, MAX_SUBSTEPS, GridEngine, GridModel
from jfilter.numerics import brownian, stepped_passage
from jfilter.numerics.generators import Bands, balanced
from jfilter.numerics.moments import Moments
from jfilter.observations.firms import check_history, check_no_initial, on_host
from jfilter.observations.signals import Signals, refuse_samples

_STATES, _SUBSTEPS = 96, 64
_TRACKS = 3  # one more than the accounts that can await publication at once
_MOST_KILLING = 10.0  # in one step's transport, which is slow in proportion; its end takes the rest


def _as_dates(breaks: ArrayLike | None) -> tuple[float, ...] | None:
    return None if breaks is None else as_breaks(breaks)


class AccountsModel(GridModel):
    """The columns are the log stock price, and the log assets and the factor of any accounts.

    Accounts stand at the date that they are about. Events of type 0 are the jumps, and of type 1
    the default. The posterior is Yang's, from prices, jumps and published accounts. The likelihood
    also has the assets and the default, whose hazard at each value of the factor is averaged over
    a step. The error counts the grid and those steps, and both grow finer outside `jit`.

    A return is normal with the stock's drift at the factor of its own date, as if that value had
    held since the last price. Give prices that are frequent beside the factor's reversion.

    Attributes:
        delay: from the accounts' date to their publication.
        breaks: dates of accounts, past or to come, at which the assets' drift and volatility and
            the barrier change (Yang, equation 3.4).
        plug_in: price at the filtered mean (Yang, 3.5.1), not over the whole posterior.
        states, reach: the grid's points, and its half-width in long-run standard deviations.
    """

    _: KW_ONLY
    delay: float = eqx.field(default=0.0, static=True)
    breaks: tuple[float, ...] | None = eqx.field(default=None, static=True, converter=_as_dates)
    plug_in: bool = eqx.field(default=False, static=True)
    states: int = setting(default=_STATES)
    reach: float = setting(default=6.5)
    substeps: int = setting(default=_SUBSTEPS, limits=(1, MAX_SUBSTEPS))

    observes: ClassVar[type[Signals]] = Signals
    column_names: ClassVar[tuple[str, ...]] = ("log price", "log assets", "factor")

    @property
    def engine(self) -> "AccountsEngine":
        return AccountsEngine(self)

    # For one row of parameters, of which one must be the `stock_volatility`.

    @abstractmethod
    def terms(self, factor: Array) -> Terms:
        """At one value."""

    def terms_after(self, factor: Array, index: int) -> Terms:
        """From the break of this index on. Only the assets' coefficients and barrier may differ."""
        return self.terms(factor)

    def periods(self, factor: Array) -> Terms:
        """Each [P]: before the first break, and after each."""
        later = (self.terms_after(factor, i) for i in range(len(self.breaks or ())))
        return jax.tree.map(lambda *x: jnp.stack(x), self.terms(factor), *later)

    @abstractmethod
    def is_positive(self) -> bool:
        """Whether the grid is even in the factor's logarithm."""

    def limits(self) -> tuple[Array, Array]:
        """The grid's ends, on its own scale: by default, around where the drift is zero."""
        drift = jax.value_and_grad(lambda place: self.working(place)[1])

        def newton(_: int, place: Array) -> Array:
            value, slope = drift(place)
            step = value / abs(slope)
            return place + (step / jnp.sqrt(1 + step**2) if self.is_positive() else step)

        centre = lax.fori_loop(0, 30, newton, jnp.zeros_like(self.parameters()["stock_volatility"]))
        half = self.reach * jnp.sqrt(self.working(centre)[2] / (-2 * drift(centre)[1]))
        return centre - half, centre + half

    def working(self, place: Array) -> tuple[Array, Array, Array]:
        """The factor at a place on the grid's scale, and that place's drift and variance."""
        factor = jnp.exp(place) if self.is_positive() else place
        drift, volatility = self.terms(factor)[:2]
        if not self.is_positive():
            return factor, drift, volatility**2
        return factor, drift / factor - (volatility / factor) ** 2 / 2, (volatility / factor) ** 2

    def places(self) -> Array:
        low, high = self.limits()
        return low + (high - low) * jnp.linspace(0, 1, self.states, dtype=low.dtype)

    # For parameters with a leading axis.

    def state_values(self) -> Array:
        return jax.vmap(grid_of)(self)[1]

    def bands_on(self, grid: Array) -> Bands:
        return jax.vmap(grid_of)(self)[2]

    def open_edges(self) -> tuple[bool, bool]:
        return True, True

    def has_events(self) -> bool:
        return False  # of the kind that has time-rescaled residuals

    def check_shapes(self) -> None:
        super().check_shapes()
        if not (0 <= self.delay < np.inf and self.reach > 0):
            raise InputError("delay must not be negative, and reach must be positive")

    def survival_since_accounts(self, posterior: FactorLaw, horizons: ArrayLike) -> Array:
        """Yang's D(t, T). Unlike `CreditCurve.survival`, it is not conditional on survival to t."""
        times = jnp.asarray(not_negative(horizons, "horizons"), posterior.time.dtype)
        values = each(lambda one, x: one.engine.since_accounts(x, times.ravel()), self, posterior)
        return values.reshape(posterior.time.shape + times.shape)

    def sample(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        at: ArrayLike | None = None,
        accounts: ArrayLike | None = None,
        assets: float | None = None,
    ) -> Simulation:
        """Prices at the times `at`, and accounts at the start and at the times `accounts`.

        By default those are four a year, and the first `assets` are twice the barrier.
        """
        return histories.simulate(self, key, start, end, paths, at, accounts, assets)


class AccountsEngine(GridEngine):
    model: AccountsModel
    market_only: bool = eqx.field(default=False, static=True)  # blind to the assets and default

    abreast: ClassVar[int | None] = 8
    # A heavy tail stretches the grid with the square of its reach, so that grows gently.
    widening: ClassVar[float] = 1.5
    # The model is of one firm, and accounts reset its chain.
    after_default = default_law = likeliest = None  # type: ignore[assignment]

    def cut_count(self) -> int:
        """Refinement leaves ample substeps, and the cuts then keep pace with the grid."""
        if self.model.substeps < MAX_SUBSTEPS:
            return super().cut_count()
        return max(_SUBSTEPS, self.model.states // 6)

    def target(self, observations: Any) -> Array:
        chosen = not is_default(self.model, "states")
        return grid_errors.goal(observations, chosen, _account_count(observations))

    def rescaled(
        self, to: Resolution, observations: Observations | None = None, causes: Causes = ()
    ) -> GridModel:
        model, size = super().rescaled(to, observations, causes), self.model.states
        # Accounts are sharp, so one doubling would seldom repay its compilation.
        twice = model.grid_size() > size and size in (_STATES, 4 * _STATES - 3)
        return model.regridded(4 * size - 3) if twice else model

    def audit(self, observations: Any, result: Result, at: Array | None, prior: object) -> Evidence:
        """Coarser grids, on steps of half the length, show the error from each."""
        steps = self._prepared(observations, None)[0]
        shorter = steps.split(steps.times - steps.gaps / 2)[0]

        def rerun(engine: GridEngine, data: Observations) -> Array:
            return engine.sweep(engine.chain(data), data, None, fast=True)[0].log_likelihood

        half = replace(self, model=self.rescaled(Resolution.COARSER))
        middle = rerun(half, shorter)
        first = middle - result.log_likelihood
        if half.model.states >= FEWEST_HALVED:
            by_grid = (rerun(half.rescaled(Resolution.COARSER).engine, shorter) - middle) / 4
        else:
            by_grid = rerun(half, steps) - result.log_likelihood
        error = abs(by_grid) + 2 * abs(first - by_grid)
        if isinstance(result, FilterResult):
            law, coarse = result.posterior, half._published(observations, at).posterior
            # A factor that may be zero is measured by its long-run standard deviation.
            deviation = jnp.ptp(law.values, -1) / (2 * self.model.reach)
            scale = law.mean if self.model.is_positive() else deviation
            shift = abs(law.mean - coarse.mean) / scale
            error = jnp.maximum(error, jnp.nan_to_num(shift).reshape(len(error), -1).max(axis=1))
        return grid_errors.judged(result, error, observations, _account_count(observations))

    def check(self, observations: Any) -> None:
        if observations.values.shape[-1] != 3:
            name = type(self.model).__name__
            raise InputError(f"{name} needs Signals of log price, log assets and factor")
        if observations.types > 2:
            raise InputError("there are two types of event: 0 for a jump, and 1 for the default")
        check_history(self.model, observations, DEFAULT)
        check_no_initial(self.model, observations, slice(1, 3))
        if on_host(observations):
            factors = np.asarray(observations.values[..., 2])
            wrong = (factors <= 0) & self.model.is_positive()
            refuse_samples(observations, wrong, "a factor that is not positive")
            for row, seen in enumerate(~np.isnan(factors)):
                dates = observations.times[row][seen]
                if (dates[_TRACKS - 1 :] - dates[: 1 - _TRACKS] < self.model.delay).any():
                    raise InputError(f"series {row}: the delay spans over two sets of accounts")
                _check_breaks(self.model.breaks or (), observations, row)

    def _terms_at(self, factors: Array) -> Terms:
        """Each [B, 1, N], at factors [B, N]."""
        terms = jax.vmap(lambda model, x: jax.vmap(model.terms)(x))(self.model, factors)
        return jax.tree.map(lambda x: x[:, None], terms)

    def readings(self, observations: Signals) -> tuple[Array, Moments]:
        return self._returns(self._terms_at(self.model.state_values()), observations)

    def _returns(self, terms: Terms, data: Signals) -> tuple[Array, Moments]:
        variance = self.model.parameters()["stock_volatility"][:, None, None] ** 2
        spans = data.spans[..., :1]
        mean = (terms.stock_drift - variance / 2) * spans
        moments = Moments(mean[..., None], (variance * spans)[..., None])
        return (data.values - data.previous)[..., :1], moments

    def chain(self, data: Any) -> Chain:
        places, factors, bands = jax.vmap(grid_of)(self.model)
        terms = self._terms_at(factors)
        logs = gaussian_factors(*self._returns(terms, data))
        failed = (data.marks == DEFAULT)[..., None]
        alive = jnp.cumsum(failed, axis=1) == failed.astype(int)
        rates = jnp.where(alive, data.exposure[..., :1], 0) * terms.jump_rate
        logs += jnp.where((data.marks == JUMP)[..., None], safe_log(rates), 0)
        resets, shown = revealed(places, data.values[..., 2:], self.model.is_positive())
        gaps = data.gaps[..., None]
        hazard = rates * gaps
        if not self.market_only:
            periods = jax.vmap(lambda one, x: jax.vmap(one.periods, out_axes=1)(x))(
                self.model, factors
            )
            credit = credit_terms(periods, self.model.breaks or (), data)
            failing, density = (jnp.where(alive, x, 0) for x in credit)
            hazard, logs = hazard + failing, logs + density
        # A grid's far end can have rates of millions, where no probability is left.
        during = jnp.where(gaps > 0, -larger(-hazard, -_MOST_KILLING), 0)
        killing, logs = during / jnp.where(gaps > 0, gaps, 1), logs + shown - (hazard - during)
        return Chain(balanced(*bands)[:, 0], bands, killing, log_factors=logs, resets=resets)

    def filter(self, observations: Any, at: Array | None, prior: object) -> FilterResult:
        if prior is not None:
            raise InputError(
                "accounts reset this filter, so run it from the latest ones, with no prior"
            )
        result = self._published(observations, at)
        evidence = with_errors(self.log_likelihood(observations), result)
        return FilterResult(*evidence, result.posterior)

    def _published(self, observations: Signals, at: Array | None) -> FilterResult:
        """The filter of the market, which knows the accounts that are out."""
        times = observations.end[:, None] if at is None else at
        market, values = replace(self, market_only=True), observations.values
        order = jnp.cumsum(~jnp.isnan(values[..., 2]), axis=1)

        # Accounts wipe out all before them. A track that sees every third set is therefore the
        # filter from that set's publication to the next one's.
        def track(number: Array) -> FilterResult:
            factors = jnp.where(order % tracks == number, values[..., 2], jnp.nan)
            hidden = values.at[..., 2].set(factors)
            return GridEngine.filter(market, replace(observations, values=hidden), times, None)

        tracks = _TRACKS if self.model.delay else 1
        results = lax.map(track, jnp.arange(tracks, dtype=order.dtype))
        published = observations.times[:, None] + self.model.delay <= times[..., None]
        chosen = jnp.where(published, order[:, None], 0).max(axis=2) % tracks
        law = jax.tree.map(lambda x: x[chosen, *jnp.indices(chosen.shape)], results.posterior)
        law = with_accounts(law, observations, published)
        worst = jax.tree.map(lambda x: x.max(axis=0), replace(results, posterior=None))
        law = jax.tree.map(lambda x: x[:, 0], law) if at is None else law
        return replace(worst, posterior=law)

    def smooth(self, observations: Any, at: Array) -> FilterResult:
        result = GridEngine.smooth(replace(self, market_only=True), observations, at)
        known = observations.times[:, None] <= at[..., None]
        law = with_accounts(result.posterior, observations, known)
        return FilterResult(*with_errors(self.log_likelihood(observations), result), law)

    def since_accounts(self, law: FactorLaw, horizons: Array) -> Array:
        factors = law.mean[None] if self.model.plug_in else law.values
        motion = jax.vmap(self.model.terms)(factors).motion(law.assets)
        distance, drift, variance = (x[None] for x in motion)
        spans = (law.time - law.dated + horizons)[:, None]
        if self.model.breaks:
            alive = lax.map(lambda x: self._stepped(x, law, spans[:, 0]), factors).T
        else:
            alive = jnp.exp(brownian.log_survival(distance, drift, variance, spans + 0 * distance))
        alive += 0 * law.assets
        alive = jnp.where(law.assets <= NOTHING, 0, alive)
        return alive[:, 0] if self.model.plug_in else (alive * law.probabilities[None]).sum(axis=1)

    def _stepped(self, factor: Array, law: FactorLaw, spans: Array) -> Array:
        """[H] survival for these times from the accounts, through any breaks after them."""
        terms, breaks = self.model.periods(factor), self.model.breaks or ()
        ahead = jnp.array([-np.inf, *breaks], spans.dtype) - law.dated
        begins, (_, drift, variance) = jnp.where(ahead < SLACK, 0, ahead), terms.motion(law.assets)
        size = stepped_passage.nodes_for(tuple(x - breaks[0] + 1 for x in breaks))
        periods = begins, jnp.log(terms.barrier), drift, variance
        return stepped_passage.survival(law.assets, periods, spans, size)

    def kinks(self, posterior: FactorLaw) -> np.ndarray:
        return np.subtract.outer(self.model.breaks or (), np.unique(posterior.time)).ravel()

    def survival(self, posterior: Any, horizons: Array, obligor: Obligor) -> Array:
        alive = self.since_accounts(posterior, jnp.append(horizons, 0))
        return alive[:-1] / jnp.where(alive[-1] == 0, 1, alive[-1])

    def survival_error(self, posterior: Any, horizons: Array, obligor: Obligor) -> Array:
        laws = posterior, posterior.halved(), posterior.halved().halved()
        alive = [self.survival(law, horizons, obligor) for law in laws]
        return grid_errors.from_halvings([abs(fine - coarse) for fine, coarse in pairwise(alive)])


def _check_breaks(breaks: tuple[float, ...], data: Signals, row: int) -> None:
    times = np.asarray(data.times[row])
    dates, failed = times[~np.isnan(data.values[row, :, 1])], times[data.marks[row] == DEFAULT]
    for time in breaks:
        inside = dates.min(initial=np.inf) < time < failed.min(initial=times[-1]) - SLACK
        if inside and abs(dates - time).min() > SLACK:
            raise InputError(
                f"series {row}: coefficients change only with accounts, and there are none within "
                f"two days of the break at {time:g}; the nearest are at "
                f"{dates[abs(dates - time).argmin()]:g}"
            )


def _account_count(data: Signals) -> Array:
    return (data.values[..., 2] == data.values[..., 2]).sum(axis=-1)
