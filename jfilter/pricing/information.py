"""Bonds whose cash flow an information process reveals, and options on them."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilter.core.arrays import Arrays, Pair, as_floats, concrete, larger, trailing
from jfilter.core.engine import Resolution
from jfilter.core.model import Model, require
from jfilter.core.parameters import Parameter
from jfilter.core.status import InputError
from jfilter.engines.batches import each
from jfilter.engines.bridge.information import InformationEngine, InformationModel
from jfilter.engines.bridge.levy import Levy
from jfilter.engines.bridge.posterior import CashFlowLaw
from jfilter.pricing.discount import Discount, DiscountCurve, as_discount
from jfilter.pricing.refining import resolved

_NODES = 2001, 8001, 32001
_TARGET, _TOLERANCE = 1e-5, 1e-4  # of the cash flow's size
_REACH, _SPIKED_REACH = 4.0, 14.0  # the second holds a gamma step of shape 1e-5


def cash_flow_price(model: Model, posterior: CashFlowLaw, discount: Discount = 0.0) -> Array:
    """The discounted posterior mean of the cash flow (2.27; 2.39 for a binary bond).

    A trajectory of posteriors gives the price path. A `DiscountCurve` counts from time zero.
    """
    maturity, discount = _engine(model).maturity, as_discount(discount)
    factor = discount.factor(maturity) / discount.factor(posterior.time)
    return factor.astype(posterior.time.dtype) * posterior.mean


def option_price(
    model: Model,
    posterior: CashFlowLaw,
    strikes: Parameter,
    expiry: float,
    discount: Discount = 0.0,
    *,
    kind: str = "call",
) -> Array:
    """European `"call"` or `"put"` on that price at the time `expiry`; the strikes' axes come last.

    Brownian information with exact payoffs has the closed form (2.38, 2.40). The rest is a
    quadrature, which outside `jit` refines itself to 1e-5 of the cash flow. It is NaN where its
    error stays above 1e-4.
    """
    engine, now = _engine(model), concrete(posterior.time)
    if kind not in ("call", "put"):
        raise InputError(f"kind must be 'call' or 'put', got {kind!r}")
    if not expiry < engine.maturity or (now is not None and (now >= expiry).any()):
        raise InputError(
            f"expiry must be after the posterior's time, and before {engine.maturity:g}"
        )
    strikes, discount = as_floats(strikes, "strikes"), as_discount(discount)
    terms = posterior, strikes.reshape(-1), float(expiry), discount
    rules = _rules(engine.matching(posterior))
    puts = resolved(lambda rule: _puts(*rule, *terms), rules, _TARGET, _TOLERANCE)
    until = trailing(discount.factor(expiry) / discount.factor(posterior.time), puts.ndim)
    prices = until * puts
    if kind == "call":
        prices += cash_flow_price(model, posterior, discount)[..., None]
        prices -= until * jnp.broadcast_to(strikes.reshape(-1), puts.shape)
        prices = larger(prices, 0)
    return prices.reshape(posterior.time.shape + strikes.shape).astype(puts.dtype)


def _engine(model: Model) -> InformationEngine:
    return require(model, InformationEngine, "is not a model of information about a cash flow")


def _rules(model: InformationModel) -> Iterator[tuple[InformationModel, int]]:
    for nodes in _NODES:
        yield model, nodes
        if nodes == _NODES[0]:  # the later posteriors are sharper than the present one
            model = model.engine.rescaled(Resolution.FINER)


@partial(jax.jit, static_argnums=1)
def _puts(
    model: InformationModel,
    nodes: int,
    posterior: CashFlowLaw,
    strikes: Array,
    expiry: Array,
    discount: DiscountCurve,
) -> Pair:
    dtype = posterior.time.dtype
    factor = (discount.factor(model.maturity) / discount.factor(expiry)).astype(dtype)

    def one(model: InformationModel, law: CashFlowLaw) -> Pair:
        terms = law, strikes.astype(dtype) / factor, jnp.asarray(expiry, dtype)
        if (exact := model.engine.closed_put(*terms)) is not None:
            return factor * exact, jnp.zeros_like(exact)
        puts, errors = _integrated_put(model, *terms, nodes)
        return factor * puts, errors

    closed = model.levy().volatility is not None and model.widths is None
    return each(one, model, posterior, alone=not closed)


def _integrated_put(
    model: InformationModel, law: CashFlowLaw, strikes: Array, expiry: Array, nodes: int
) -> Pair:
    """Puts and their relative errors, by an integral over the increment until the expiry.

    Its density can spike at zero and at each payoff, with most of its mass at distances that
    underflow. So each node is such a mark, and the logarithm of an offset from it.
    """
    span, left, levy = expiry - law.observed, model.maturity - expiry, model.levy()
    ahead = levy.untied(model.payoffs * model.terminal_scale() - law.position, law.position)
    marks = jnp.sort(jnp.append(larger(ahead, 0) if levy.increasing else ahead, 0))
    mark, sign, log_offset, step = _rule(levy, marks, nodes)

    def spike(place: Array, direction: Array) -> tuple[Array, Array, Array]:
        """The size at that offset from a place, its logarithm, and whether it can occur."""
        size = place + direction * jnp.exp(log_offset)
        possible = jnp.where(place == 0, direction > 0, size > 0) | (not levy.increasing)
        plain = jnp.log(jnp.where(possible & (place != 0) & (size != 0), abs(size), 1))
        log_size = jnp.where(possible & (place == 0), log_offset, plain)
        return jnp.where(possible, size, 1), log_size, possible

    size, log_size, _ = spike(mark, sign)
    first = levy.size_density(size, log_size, span)

    def towards(end: Array, chance: Array) -> Array:
        """The nodes' masses together with one exact payoff."""
        rest, log_rest, possible = spike(end - mark, -sign)
        # The offset may be huge, and must meet the logarithm that equals it before any other.
        small = log_size < log_rest
        logs = log_offset - jnp.where(small, log_size, log_rest)
        logs += first + levy.size_density(rest, log_rest, left)
        logs -= jnp.where(small, log_rest, log_size)
        logs -= levy.increment(jnp.where(chance > 0, end, 1), span + left)
        return chance * step * jnp.exp(jnp.where(possible & (chance > 0), logs, -jnp.inf))

    if model.widths is None:
        joint = jax.vmap(towards)(ahead, law.probabilities)
        masses, values = joint.sum(axis=0), jnp.tensordot(model.payoffs, joint, 1)
        inherited = jnp.zeros_like(span)
    else:

        def later(size: Array) -> tuple[Array, Array, Array]:
            found, error = model.engine.law_at(expiry, law.position + size)
            return found.log_weight, found.mean, error

        found = lax.map(later, size.ravel(), batch_size=64)
        log_weights, means, errors = (x.reshape(size.shape) for x in found)
        masses = step * jnp.exp(first + (log_offset - log_size) + log_weights - law.log_weight)
        masses, means = (jnp.where(jnp.isfinite(masses * means), x, 0) for x in (masses, means))
        values, inherited = masses * means, (masses * errors).sum()

    payments = larger(strikes[:, None, None] * masses[None] - values[None], 0)
    puts, coarse = payments.sum(axis=(1, 2)), 2 * payments[..., ::2].sum(axis=(1, 2))
    scale = jnp.sqrt(law.variance + law.mean**2) + abs(strikes) + jnp.finfo(span.dtype).tiny
    # The rule must also give back the whole probability, and the martingale's present value.
    errors = (abs(puts - coarse) + abs(values.sum() - law.mean)) / scale
    return puts, lax.stop_gradient(errors + abs(masses.sum() - 1) + inherited)


def _rule(levy: Levy, marks: Array, nodes: int) -> Arrays:
    """Double-exponential rules between the marks and beyond them.

    Returns each node's nearer mark, direction, log-offset, and weight per unit of that: [R, nodes].
    """
    reach = _SPIKED_REACH if levy.spiked else _REACH
    grid = np.linspace(-reach, reach, nodes)[None]
    inner = (np.pi * np.sinh(grid)).astype(marks.dtype)
    slope = (np.pi * (np.cosh(grid) * 2 * reach / (nodes - 1))).astype(marks.dtype)
    width, lower = jnp.diff(marks)[:, None], inner < 0
    between = (
        jnp.where(lower, marks[:-1, None], marks[1:, None]),
        np.where(lower, 1, -1).astype(marks.dtype),
        jnp.log(jnp.where(width > 0, width, 1)) + jax.nn.log_sigmoid(-abs(inner)),
        jnp.where(width > 0, slope * jax.nn.sigmoid(abs(inner)), 0),
    )
    log_far = jnp.log(marks[-1] - marks[0] + 1e-3) + np.minimum(inner, 20)
    far_step = jnp.where(inner < 20, slope, 0)
    ends = ((marks[-1], 1), (marks[0], -1))[: 1 if levy.increasing else 2]
    beyond = [(end, np.full_like(inner, direction), log_far, far_step) for end, direction in ends]
    columns = zip(*(jnp.broadcast_arrays(*piece) for piece in [between, *beyond]), strict=True)
    return tuple(map(jnp.concatenate, columns))
