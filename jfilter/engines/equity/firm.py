"""What both filters of equity share: the data, the posterior, simulation and survival."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import Pair, concrete
from jfilter.core.engine import Engine
from jfilter.core.protocols import Obligor
from jfilter.core.results import HiddenPath, Simulation
from jfilter.core.status import InputError
from jfilter.engines.dates import generator_from, sample_dates
from jfilter.engines.equity import call
from jfilter.engines.quadrature.posterior import NodeLaw
from jfilter.numerics.nodes import legendre
from jfilter.observations.signals import Signals, check_columns, refuse_samples

COLUMNS = "equity", "liabilities", "rate"
_MOST_TESTS, _POINTS, _REACH = 128, 256, 8.0  # of the debt, on a survival curve
_USUAL_ASSETS = 1.5  # over the liabilities, where a simulation starts


class AssetLaw(NodeLaw):
    """The law of x = log(assets / liabilities), in `values`.

    Attributes:
        liabilities, rate: the latest that were seen. Before any they are the first, and if there
            are none, one and the drift.
    """

    liabilities: Float[Array, "*batch"]
    rate: Float[Array, "*batch"]

    @property
    def assets(self) -> Float[Array, "*batch"]:
        """Their mean, in the units of the liabilities."""
        return self.liabilities * (self.probabilities * jnp.exp(self.values)).sum(axis=-1)


class Rows(NamedTuple):
    """The columns at each step, with harmless values where there is no equity."""

    seen: Array
    equity: Array
    liabilities: Array
    rate: Array

    @classmethod
    def of(cls, data: Signals) -> "Rows":
        seen = ~jnp.isnan(data.values[..., 0])
        return cls(seen, *(jnp.where(seen, data.values[..., i], 1) for i in range(3)))


class FirmEngine(Engine[Any, Signals, AssetLaw]):
    abreast: ClassVar[int | None] = None

    def check(self, observations: Signals) -> None:
        check_columns(observations, len(COLUMNS), False)
        if (values := concrete(observations.values)) is None:
            return
        seen = ~np.isnan(values[..., 0])
        for wrong, cause in (
            (
                ~(values[..., :2] > 0).all(axis=-1),
                "equity needs positive liabilities, and is positive",
            ),
            (~(abs(values[..., 2]) < 1), "equity needs a rate, as a fraction such as 0.03"),
        ):
            refuse_samples(observations, seen & wrong, cause)

    def latest(self, series: Signals, time: Array, prior: AssetLaw | None) -> tuple[Array, Pair]:
        """The last step with equity up to `time`, or -1; and the liabilities and rate then."""
        rows, steps = Rows.of(series), jnp.arange(series.steps, dtype=jnp.int32)
        last = jnp.where(rows.seen & (series.times <= time), steps, -1).max()
        row, known = jnp.where(last < 0, rows.seen.argmax(), last), rows.seen.any()
        before = (1, self.model.drift) if prior is None else (prior.liabilities, prior.rate)
        known = known if prior is None else last >= 0
        owed, rate = (jnp.where(known, y[row], x) for x, y in zip(before, rows[2:], strict=True))
        return last, (owed, rate)

    def unseen(self, series: Signals, time: Array) -> Pair:
        """Mean and variance of x before any equity is seen: NaN, unless `assets` are given."""
        model, elapsed = self.model, time - series.start
        first = jnp.nan if model.assets is None else jnp.log(model.assets)
        return first + model.growth() * elapsed, model.volatility**2 * elapsed

    def sample(
        self,
        key: Array,
        start: float,
        end: float,
        paths: int,
        at: ArrayLike | None = None,
        liabilities: float = 1.0,
        rate: float = 0.0,
    ) -> Simulation:
        """Equity at the times `at`, from the model's `assets`, or 1.5 times the liabilities."""
        if not (0 < liabilities < np.inf and abs(rate) < 1):
            raise InputError("liabilities must be positive, and rate a fraction such as 0.03")
        model, dates, rng = self.model, sample_dates(at, start, end), generator_from(key)
        gaps, draws = np.diff(dates, prepend=start), rng.normal(size=(2, paths, len(dates)))
        growth, volatility = (np.asarray(x)[:, None] for x in (model.growth(), model.volatility))
        first = np.log(_USUAL_ASSETS if model.assets is None else model.assets).reshape(-1, 1)
        x = first + np.cumsum(growth * gaps + volatility * np.sqrt(gaps) * draws[0], axis=1)
        interest, spread = rate * model.horizon, volatility * model.horizon**0.5
        equity = np.asarray(call.value(jnp.asarray(x + interest), spread)) / np.exp(interest)
        equity = equity * (1 if model.noise is None else np.exp(model.noise[:, None] * draws[1]))
        values = np.stack(np.broadcast_arrays(liabilities * equity, liabilities, rate), axis=-1)
        data = Signals.from_samples([dates] * paths, values, start=start, end=end)
        return Simulation(data, HiddenPath(dates, x))

    def kinks(self, posterior: AssetLaw) -> np.ndarray:
        return self.model.horizon * np.arange(1.0, _MOST_TESTS + 1)

    def survival_error(self, posterior: AssetLaw, horizons: Array, obligor: Obligor) -> Array:
        return (horizons > _MOST_TESTS * self.model.horizon).astype(horizons.dtype)

    def survival(self, posterior: AssetLaw, horizons: Array, obligor: Obligor) -> Array:
        """Risk-neutral. The debt falls due after each `horizon`, and is renewed if it is covered.

        The hazard is constant between those tests.
        """
        model, dtype = self.model, horizons.dtype
        spread, counts = model.volatility * model.horizon**0.5, horizons / model.horizon
        step = (posterior.rate - model.volatility**2 / 2) * model.horizon / spread
        places, weights = legendre(_POINTS, dtype)

        def tested(y: Array, masses: Array) -> tuple[Pair, Array]:
            """In units of `spread`: the survivors after one more test, and their log-chance."""
            y, failing = y + step, (masses * call.normal(-y - step)).sum()
            mean = (masses * y).sum()
            reach = _REACH * jnp.sqrt(1 + (masses * (y - mean) ** 2).sum())
            low, high = lax.stop_gradient(
                (jnp.maximum(mean - reach, 0), jnp.maximum(mean, 0) + reach)
            )
            after = low + (high - low) * places
            density = (masses[:, None] * jnp.exp(-((after[None] - y[:, None]) ** 2) / 2)).sum(
                axis=0
            )
            kept = weights * density + jnp.finfo(dtype).tiny ** 0.25
            return (after, kept / kept.sum()), jnp.log1p(-failing * (1 - jnp.finfo(dtype).eps * 64))

        def later(law: Pair, count: Array) -> tuple[Pair, Array]:
            return lax.cond(count <= counts.max(), tested, lambda *x: (x, 0 * step), *law)

        law, first = tested(posterior.values / spread, posterior.probabilities)
        rest = lax.scan(later, law, jnp.arange(1, _MOST_TESTS, dtype=dtype))[1]
        spent = counts[:, None] - jnp.arange(_MOST_TESTS, dtype=dtype)[None]
        spent = jnp.where(spent < 0, 0, jnp.where(spent < 1, spent, 1))
        return jnp.exp((spent * jnp.append(first, rest)[None]).sum(axis=1))
