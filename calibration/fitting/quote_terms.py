"""A quoted CDS curve, and how far a model's own curve lies from it."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial import chebyshev

import jfilter as jf
from jfilter.core.model import capability
from jfilter.core.parameters import Parameter
from jfilter.core.protocols import HasKinks
from jfilter.core.results import Evidence, Posterior, judge
from jfilter.core.steps import Observations
from jfilter.numerics.periods import Periods
from jfilter.pricing.curves import Curve
from jfilter.pricing.discount import HostDiscount
from jfilter.pricing.legs import LegWeights, Swaps, horizons_of, leg_weights
from jfilter.pricing.schedule import Kinks

_DEGREE, _PANELS = 8, 10


class Quotes(Observations):
    """M quotes as a search takes them. With S the survival curve at the `nodes`, each misses by

        (loss @ (1 - S) - upfront) / (opening + premium @ S) - running

    a year, which has the standard deviation `noise`. All are data, so that other quotes, dates and
    rates share a compiled program.
    """

    seen: Observations  # what today's posterior comes from
    nodes: Float[Parameter, "B T"]
    loss: Float[Parameter, "B M T"]
    premium: Float[Parameter, "B M T"]
    opening: Float[Parameter, "B M"]
    running: Float[Parameter, "B M"]
    upfronts: Float[Parameter, "B M"]
    noise: Float[Parameter, "B M"]

    @property
    def counts(self) -> Array:
        return (self.noise > 0).sum(axis=-1)

    def misses(self, alive: Array) -> Array:
        """[B, M] from survival [B, T]."""
        protection = (self.loss * (1 - alive[:, None])).sum(axis=2)
        annuity = self.opening + (self.premium * alive[:, None]).sum(axis=2)
        return (protection - self.upfronts) / annuity - self.running

    def __getattr__(self, name: str) -> Any:
        """An engine sizes its work by the observations, which to it are those `seen`."""
        if name == "seen" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.seen, name)


@jax.jit
def today(model: jf.Model, seen: Observations) -> Posterior:
    return model.broadcast(len(seen)).engine.filter(seen, None, None).posterior


@dataclass(frozen=True)
class Name:
    """Whose default the quotes are about, as in `CreditCurve`. Called, it is their likelihood."""

    grade: int | None
    pool: tuple[int, ...] | None

    def curve(self, model: jf.Model, seen: Observations) -> jf.CreditCurve:
        return self._curve(model, today(model, seen))

    def misses(self, model: jf.Model, quotes: Quotes) -> Array:
        return self._misses(model, today(model, quotes.seen), quotes)

    def with_errors(self, model: jf.Model, quotes: Quotes) -> tuple[Array, Array]:
        """[B, M] the `misses`, and their errors from the model's grid or sampling."""
        return self._with_errors(model, today(model, quotes.seen), quotes)

    # These take the posterior, so that the filter is compiled once for all.

    def _curve(self, model: jf.Model, law: Posterior) -> jf.CreditCurve:
        return jf.CreditCurve(model, law, grade=self.grade, pool=self.pool)

    @jax.jit(static_argnums=0)
    def _misses(self, model: jf.Model, law: Posterior, quotes: Quotes) -> Array:
        return quotes.misses(self._curve(model, law).survival(quotes.nodes[0]))

    @jax.jit(static_argnums=0)
    def _with_errors(self, model: jf.Model, law: Posterior, quotes: Quotes) -> tuple[Array, Array]:
        curve = self._curve(model, law)
        alive, error = curve.survival(quotes.nodes[0]), curve.error(quotes.nodes[0])
        misses = quotes.misses(alive)
        return misses, abs(quotes.misses(jnp.maximum(alive - error, 0)) - misses)

    def __call__(self, model: jf.Model, quotes: Quotes) -> Evidence:
        scores = self.misses(model, quotes) / quotes.noise
        value = -(scores**2 / 2 + jnp.log(quotes.noise * (2 * np.pi) ** 0.5)).sum(axis=1)
        return judge(value, jnp.zeros_like(value))


class Market(NamedTuple):
    """The quotes [M] with their terms. `running` is par spreads, or coupons beside `upfronts`."""

    swaps: Swaps
    running: np.ndarray
    upfronts: np.ndarray
    noise: np.ndarray
    discount: jf.DiscountCurve
    recovery: float
    frequency: int
    name: Name
    seen: Observations

    @property
    def horizons(self) -> np.ndarray:
        return np.ravel(horizons_of(self.swaps))

    def quotes(self, model: jf.Model, interpolated: bool) -> Quotes:
        """If `interpolated`, on a fifth of the nodes or fewer, which suits any smooth curve."""
        changes = Periods.of(model).changes
        unknown = not interpolated and capability(model, HasKinks) is not None
        weights = self._weights(None if unknown else changes)
        nodes, loss, premium, opening = _on_panels(weights, changes) if interpolated else weights
        terms = nodes, (1 - self.recovery) * loss, premium, opening
        rows = (x[None] for x in (*terms, self.running, self.upfronts, self.noise))
        return Quotes(self.seen.start, self.seen.gaps, self.seen.times, self.seen, *rows)

    def misses(self, curve: Curve) -> np.ndarray:
        """[M] a year, as prices have them: for par spreads, the curve's less the quotes."""
        times, loss, premium, opening = self._weights(curve.panel_ends())
        alive = np.asarray(curve.survival(times))[0]
        protection, annuity = (1 - self.recovery) * loss @ (1 - alive), opening + premium @ alive
        return (protection - self.upfronts) / annuity - self.running

    def log_likelihood(self, misses: np.ndarray) -> float:
        return -float(((misses / self.noise) ** 2 + np.log(2 * np.pi * self.noise**2)).sum()) / 2

    def errors(self, model: jf.Model) -> np.ndarray:
        quotes = self.quotes(model, interpolated=True)
        return np.asarray(self.name.with_errors(model, quotes)[1])[0]

    def _weights(self, kinks: Kinks) -> LegWeights:
        return leg_weights(self.swaps, HostDiscount(self.discount), kinks, self.frequency)


def _on_panels(weights: LegWeights, changes: tuple[float, ...]) -> LegWeights:
    """The same sums for a curve that is a polynomial on each of a few panels, and one at zero."""
    times, last = weights.times, weights.times.max()
    edges = np.unique([0, *last / 2.0 ** np.arange(_PANELS), *(x for x in changes if 0 < x < last)])
    places = chebyshev.chebpts2(_DEGREE + 1)
    inverse = np.linalg.inv(chebyshev.chebvander(places, _DEGREE))
    basis, nodes = np.zeros((len(times), _DEGREE * (len(edges) - 1) + 1)), []
    for i, (low, high) in enumerate(pairwise(edges)):
        inside = (times > low) & (times <= high)
        terms = chebyshev.chebvander(2 * (times[inside] - low) / (high - low) - 1, _DEGREE)
        basis[inside, _DEGREE * i : _DEGREE * (i + 1) + 1] = terms @ inverse
        nodes.append(low + (high - low) * (places[1:] + 1) / 2)
    loss, premium = weights.loss @ basis, weights.premium @ basis
    opening = weights.opening + premium[:, 0]
    return LegWeights(np.concatenate(nodes), loss[:, 1:], premium[:, 1:], opening)
