"""Claims on a compound bridge's occupation and position (Ikpe, 4.3 and 4.4).

They are priced at the latest sample, and discount curves count from there. Outside `jit` the
model's `steps` double until a price changes by less than 0.2% of the payments. One that still
changes by 2% is NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jfilter.core.arrays import Pair, as_floats, larger, replace
from jfilter.core.checks import not_negative
from jfilter.core.model import Model, require
from jfilter.core.parameters import Parameter
from jfilter.core.status import InputError
from jfilter.engines.batches import each
from jfilter.engines.bridge.banded import BandEngine, BandModel
from jfilter.engines.bridge.cells import fractions
from jfilter.engines.bridge.posterior import OccupationLaw
from jfilter.pricing.discount import Discount, DiscountCurve, as_discount
from jfilter.pricing.instruments import paid_at_default
from jfilter.pricing.refining import resolved

Payment = Callable[[Array], Array] | float
Pricer = Callable[[BandModel, OccupationLaw], Pair]  # prices, and their size

_TARGET, _TOLERANCE = 2e-3, 2e-2


def corridor_price(
    model: Model,
    posterior: OccupationLaw,
    discount: Discount = 0.0,
    *,
    strike: Parameter = 0.0,
    digital: bool = False,
) -> Array:
    """Value of `max(A - strike, 0) / time left`, paid at maturity, for the further occupation A.

    A strike of zero is the corridor bond (4.23), and others the corridor option (4.27). A `digital`
    pays one if A exceeds the strike. The axes of `strike` come last.
    """
    engine = _engine(model)
    strike = not_negative(strike, "strike")
    terms = strike.reshape(-1), as_discount(discount), digital
    values = _refined(lambda model: _corridor(model, posterior, *terms), engine, posterior)
    return values.reshape(posterior.time.shape + strike.shape)


@partial(jax.jit, static_argnums=4)
def _corridor(
    model: BandModel, laws: OccupationLaw, strikes: Array, rates: DiscountCurve, digital: bool
) -> Pair:
    def one(model: BandModel, law: OccupationLaw) -> Pair:
        cells, left = model.engine.further_gain(law), model.maturity - law.observed

        def value(strike: Array) -> Array:
            share = jnp.where(cells.edges[1:] > strike, cells.beyond(strike), 0)
            excess = (cells.edges[1:] + larger(cells.edges[:-1], strike)) / 2 - strike
            return cells.masses @ (share if digital else share * excess / left)

        factor = rates.factor(left).astype(left.dtype)
        return factor * jax.vmap(value)(strikes.astype(left.dtype)), factor

    return each(partial(_compared, one), model, laws)


def _refined(price: Callable[[BandModel], Pair], engine: BandEngine, law: OccupationLaw) -> Array:
    """The prices once they settle, as the steps double from those of the posterior."""
    models = [cast(BandModel, engine.matching(law))]
    while 2 * models[-1].steps <= engine.model.most_swept:
        models.append(replace(models[-1], steps=2 * models[-1].steps))
    return resolved(price, models, _TARGET, _TOLERANCE)


def _compared(price: Pricer, model: BandModel, law: OccupationLaw) -> Pair:
    """Prices, and their change at half the resolution as a share of the payments."""
    prices, size = price(model, law)
    change = abs(prices - price(model.engine.halved().model, law)[0]) / jnp.where(size > 0, size, 1)
    trusted = model.engine.resolves_threshold(len(law.lattice) > 1)
    return prices, lax.stop_gradient(jnp.where(trusted, change, jnp.inf))


def claim_price(
    model: Model,
    posterior: OccupationLaw,
    discount: Discount = 0.0,
    *,
    promised: Payment = 1.0,
    recovery: Payment = 0.0,
    recovery_at: str = "default",
    coupon_times: ArrayLike = (),
    coupons: ArrayLike = 0.0,
) -> Array:
    """The general cash flow (4.10), given no default so far.

    `promised` is paid at maturity without default, and `recovery` at `"default"` or `"maturity"`
    with it. Each is a number, or a function of the position at that time. `coupons` are paid at
    `coupon_times`, on the path's clock, until default.

    The chances are those of the survival curve. The model's grid gives only the mean payment in
    each event.
    """
    engine = _engine(model)
    times = np.ravel(not_negative(coupon_times, "coupon_times"))
    if (times > engine.maturity).any() or np.shape(coupons) not in ((), times.shape):
        raise InputError("coupon_times must not pass the maturity, and need one coupon each")
    amounts = jnp.broadcast_to(as_floats(coupons, "coupons"), times.shape)
    rates = as_discount(discount)

    def paid(payment: Payment, positions: Array) -> Array:
        return jax.vmap(payment)(positions) if callable(payment) else payment + 0 * positions

    at_default = paid_at_default(recovery_at)

    def mean_payments(model: BandModel, law: OccupationLaw, when: Array) -> Pair:
        """Without default, and with one at each time; beside each, the mean of its size."""
        if not callable(promised) and not callable(recovery):
            return jnp.array([promised, abs(promised)]), jnp.array([[recovery, abs(recovery)]])
        flows = model.engine.flows(law, model.engine.past_of(law))[0]
        kept, recovered = (paid(x, flows.positions) for x in (promised, recovery))
        kept, recovered = (jnp.stack([x, abs(x)], axis=1) for x in (kept, recovered))
        # Where the grid has no mass for an event, the nearest wider event stands in.
        anywhere = _law(flows.survivors + flows.failures, jnp.ones_like(flows.positions))
        final = _law(flows.survivors, anywhere) @ kept
        if not at_default:
            return final, (_law(flows.failures, anywhere) @ recovered)[None]
        usual = _law(flows.defaults.sum(axis=0), anywhere)
        means = jax.vmap(_law, (0, None))(flows.defaults, usual) @ recovered
        return final, jax.vmap(jnp.interp, (None, None, 1), 1)(when, flows.times, means)

    def one(model: BandModel, law: OccupationLaw) -> Pair:
        left, ahead = model.maturity - law.observed, (times - law.observed).astype(law.time.dtype)
        edges, middles = (left * x for x in fractions(2 * model.steps, left.dtype))
        horizons = jnp.concatenate([edges[2:-1], larger(jnp.asarray(ahead), 0)])
        latest = replace(law, time=law.observed)
        curve, now = model.engine.curve(latest, model.engine.past_of(law), horizons)
        alive, living = jnp.split(curve, [len(middles)])
        final, recovered = mean_payments(model, law, middles)
        factors = rates.factor(middles if at_default else left + 0 * middles)
        lost = -jnp.diff(jnp.pad(alive, (1, 0), constant_values=1)) * factors
        value = rates.factor(left) * alive[-1] * final + (lost[:, None] * recovered).sum(axis=0)
        due = jnp.where(ahead > 0, rates.factor(ahead) * living, 0)
        value += jnp.stack([amounts, abs(amounts)]) @ due
        gone = model.engine.past_of(law).has_defaulted(model.threshold) | (now <= 0)
        value = jnp.where(gone, 0, value).astype(left.dtype)
        return value[0], value[1] + abs(rates.factor(left) * (final[1] + recovered[-1, 1]))

    return _refined(lambda x: each(partial(_compared, one), x, posterior), engine, posterior)


def _law(masses: Array, otherwise: Array) -> Array:
    masses = larger(masses, 0) + jnp.finfo(masses.dtype).tiny ** 0.25 * otherwise
    return masses / masses.sum()


def _engine(model: Model) -> BandEngine:
    return require(model, BandEngine, "is not a compound bridge with a band")
