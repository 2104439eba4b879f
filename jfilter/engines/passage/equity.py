"""The first-passage engine for a firm that is seen through the price of its equity."""

from dataclasses import field
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jfilter.core.arrays import replace, take
from jfilter.core.engine import Resolution
from jfilter.core.results import Evidence, Residuals, judge, with_errors
from jfilter.core.status import Causes, InputError, Status
from jfilter.engines.passage import prices, recursion
from jfilter.engines.passage.description import EQUITY, RATE
from jfilter.engines.passage.engine import PassageEngine, PassageModel
from jfilter.engines.passage.firm import Firm
from jfilter.engines.passage.posterior import DistanceLaw
from jfilter.engines.passage.recursion import Grid
from jfilter.numerics.blocks import by_series
from jfilter.numerics.moments import Moments, compared
from jfilter.observations.firms import check_no_initial, on_host
from jfilter.observations.signals import Signals, refuse_samples

_MOST_POINTS = 384  # of a grid, which runs through thousands of dates


class EquityEngine(PassageEngine):
    """`alone` says that the model has no news or signal, and starts from its first price."""

    alone: bool = field(metadata={"static": True})

    column: ClassVar[int] = EQUITY

    def check(self, observations: Signals) -> None:
        if observations.values.shape[-1] != RATE + 1:
            raise InputError(
                "a model with equity_noise needs five columns, the last two being log(equity / "
                "liabilities) and the rate; `read_reports` gives them with `equity=True`"
            )
        super().check(observations)
        if "assets" in self.model.parameters():
            check_no_initial(self.model, observations, slice(EQUITY, RATE))
        if on_host(observations):
            priced, rates = (
                ~np.isnan(observations.values[..., EQUITY]),
                observations.values[..., RATE],
            )
            wrong = priced & ~(abs(rates) < 1)
            refuse_samples(observations, wrong, "a price without a rate between -1 and 1")

    def rescaled(
        self, to: Resolution, observations: Signals | None = None, causes: Causes = ()
    ) -> PassageModel:
        return super().rescaled(to, observations, causes) if to is Resolution.FINER else self.model

    def state_size(self, observations: Signals) -> int:
        return 8 * self.model.points

    def magnitude(self, observations: Signals) -> Array:
        """A rounded value of equity misplaces the assets, independently from date to date."""
        each = jax.vmap(lambda one, x: prices.sensitivity(one.motion(), x))(
            self.model, observations
        )
        return super().magnitude(observations) + 2 * jnp.linalg.norm(each, axis=1)

    def firm(self, series: Signals, prior: DistanceLaw | None = None, roomy: bool = False) -> Firm:
        """A price's likelihood is lopsided, and shares can leap by many standard deviations."""
        points, reach = self.model.points, self.model.reach
        points, reach = (points * 7 // 3, 2 * reach) if roomy else (points * 3 // 2, reach + 2)
        size = min(points, _MOST_POINTS), reach
        return Firm(self.model.motion(), *size, self.model.log_factor, series, prior)

    def log_likelihood(self, observations: Signals) -> Evidence:
        if not self.alone:
            return super().log_likelihood(observations)
        size = self.model.points * 5 // 12

        def one(model: PassageModel, series: Signals) -> Evidence:
            return judge(*prices.log_likelihood(model.motion(), series, size), Status.QUADRATURE)

        return by_series(one, self.model, observations)

    def filtered(
        self, observations: Signals, at: Array | None, prior: DistanceLaw | None
    ) -> tuple[Evidence, DistanceLaw]:
        """A law between two dates branches off the pass.

        Were it a step of the pass, the next price could lie further out than its grid reaches.
        """
        if at is None:
            return super().filtered(observations, at, prior)

        def one(engine: Self, series: Signals, at: Array, prior: PyTree) -> PyTree:
            firm = engine.firm(series, prior, roomy=True)
            evidence, grids = firm.sweep(filtering=True)
            steps = jnp.maximum(jnp.searchsorted(series.times, at, side="right") - 1, 0)
            laws, errors = _waited(firm, grids, steps, jnp.maximum(at - series.times[steps], 0))
            ahead = judge(jnp.zeros_like(evidence.error), errors.max(), Status.QUADRATURE)
            return with_errors(evidence, ahead), laws

        return by_series(one, self, _led(observations), at, prior)

    def residuals(self, observations: Signals) -> Residuals:
        def one(engine: Self, series: Signals, led: Signals) -> Residuals:
            firm = engine.firm(led, roomy=True)
            grids = firm.sweep(filtering=True)[1]
            before = _waited(firm, grids, jnp.arange(series.steps), series.gaps)[0]
            after = take(firm.laws(grids), slice(1, None))
            values = series.values.at[:, 2].subtract(series.previous[:, 2])
            return compared(values, engine.moments(series, before), engine.moments(series, after))

        return by_series(one, self, observations, _led(observations))

    def moments(self, series: Signals, laws: DistanceLaw) -> Moments:
        motion, others = self.model.motion(), super().moments(series, laws)
        assert motion.equity is not None and motion.noise is not None
        logs = motion.equity.log_value(laws.values, series.values[:, RATE, None])[0]
        own = Moments(logs[..., None], motion.noise**2).mixed(laws.probabilities)
        return jax.tree.map(lambda x, y: x.at[:, EQUITY].set(y[:, 0]), others, own)


def _led(observations: Signals) -> Signals:
    """With an empty first step, whose law is that at the start."""
    data = observations.padded(observations.steps + 1)
    names = "gaps", "times", *data.varying(), *data.at_end
    fields = {name: jnp.roll(getattr(data, name), 1, axis=1) for name in names}
    return replace(data, **fields | {"times": fields["times"].at[:, 0].set(data.start)})


def _waited(firm: Firm, grids: Grid, steps: Array, gaps: Array) -> tuple[DistanceLaw, Array]:
    """The laws [M] of a survivor at `gaps` after these `steps`, and their errors."""

    def work(grid: Grid, gap: Array) -> tuple[Grid, Array]:
        move = recursion.unseen(gap, firm.motion.drift, firm.motion.variance)
        grid, outcome = recursion.advance(grid, move, firm.reach, jnp.zeros_like)
        return grid, outcome.quadrature_error + outcome.edge_mass + recursion.tail_of(grid)

    def one(inputs: PyTree) -> tuple[Grid, Array]:
        return lax.cond(inputs[0], work, lambda grid, gap: (grid, 0 * gap), *inputs[1:])

    moving = (gaps > 0) & (firm.alive() & firm.begun())[steps]
    moved, errors = lax.map(one, (moving, take(grids, steps), gaps))
    return firm.laws(moved, steps, gaps), errors
