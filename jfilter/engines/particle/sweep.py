"""One series through the particle filter, and back through its genealogy."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Float

from jfilter.core.arrays import Arrays, Pair, safe_log, take
from jfilter.engines.particle import families
from jfilter.engines.particle.dynamics import Crossing, Dynamics, Step, across, normals
from jfilter.engines.particle.families import Families
from jfilter.engines.particle.guiding import Onward, guided
from jfilter.engines.particle.resampling import ancestors_of, running
from jfilter.numerics import small

_INSTANT = 1e-12  # stands for a move of no length, which a model need not take


class Cloud(NamedTuple):
    states: Float[Array, "D N"]
    log_weights: Float[Array, " N"]  # normalised
    ess: Array


class Record(NamedTuple):
    """Of each step."""

    log_likelihood: Array
    log_no_event: Array  # in the gap
    cloud: Cloud
    ancestors: Array


Carry = tuple[Cloud, Families]
_Stepped = tuple[Record, Families]


def first_cloud(dynamics: Dynamics, key: Array, steps: Step, size: int) -> Cloud:
    """Its weights are not normalised, and so count towards the first step's likelihood."""
    first = take(steps, is_active(steps).argmax())._replace(opening=True)
    noise = normals(key, dynamics.noises[0] + _is_steered(dynamics), size, steps.gap.dtype)

    def draw(noise: Array) -> tuple[Array, Any]:
        if not dynamics.guided or dynamics.readings is None:
            return dynamics.begin(noise)
        if dynamics.aimed:
            return dynamics.move(dynamics.begin(noise)[0], noise, first.gap, first)
        own, rest = jnp.split(noise, [len(noise) - dynamics.static])
        begin = lambda x: dynamics.begin(jnp.concatenate([x, rest]))  # noqa: E731
        return guided(begin, dynamics.readings, first, own, _onward(dynamics, first.gap, first))

    states, weights = across(draw)(noise)
    even = jnp.full(size, -np.log(size), noise.dtype)
    return Cloud(states, _plus(even, weights), jnp.asarray(size, noise.dtype))


def _is_steered(dynamics: Dynamics) -> bool:
    """Whether the engine guides the draws, which takes one more noise."""
    return dynamics.guided and dynamics.readings is not None and not dynamics.aimed


def _onward(dynamics: Dynamics, length: Array, step: Step) -> Onward:
    return dynamics.noises[1], lambda x, z: dynamics.move(x, z, length + _INSTANT, step)[0]


def run(
    dynamics: Dynamics, key: Array, start: Carry, steps: Step, parts: Array, threshold: float
) -> tuple[Cloud, Record, Array]:
    """Filter, with each gap cut into its number of `parts`. The last result is the error.

    At each step the N particles x_i, whose weights w_i sum to one, are

    1. resampled to equal weights, if 1 / sum w_i^2 is below `threshold` times N;
    2. moved across the gap, by draws from a proposal q in place of the model's transition p;
    3. weighted by the chance of no event, and by the likelihood g of what is seen at the end:

        w_i' = w_i p(x_i' | x_i) / q(x_i' | x_i) exp(-integral of the hazard) g(x_i') / c

    c makes the new weights sum to one. The product of the c is an unbiased estimate of the
    likelihood, but for any error from cutting the gaps.
    """
    size = len(start[0].log_weights)
    same = jnp.arange(size, dtype=jnp.int32)

    def resample(key: Array, cloud: Cloud, kin: Families) -> tuple[Array, Array, Array, Families]:
        total = running(lax.stop_gradient(jnp.exp(cloud.log_weights)))
        states, weights, ancestors = _chosen(key, cloud.states, cloud.log_weights, total, size)
        if dynamics.refresh is not None:
            states = dynamics.refresh(random.fold_in(key, 0), states)
        return states, weights, ancestors, kin.resampled(total)

    def keep(_: Array, cloud: Cloud, kin: Families) -> tuple[Array, Array, Array, Families]:
        return cloud.states, cloud.log_weights, same, kin

    def work(cloud: Cloud, kin: Families, key: Array, step: Step, parts: Array) -> _Stepped:
        keys = random.split(key, 3)
        choose = partial(lax.cond, cloud.ess < threshold * size, resample, keep)
        states, weights, ancestors, kin = (choose if threshold > 0 else keep)(keys[0], cloud, kin)
        states, weights, no_event = cross(dynamics, keys[1], states, weights, step, parts)
        log_no_event = _normalised(states, no_event)[1]
        states, weights = _observe(dynamics, keys[2], states, weights, step)
        cloud, value = _normalised(states, weights)
        return Record(value, log_no_event, cloud, ancestors), kin

    def rest(cloud: Cloud, kin: Families, *_: object) -> _Stepped:
        return Record(0 * cloud.ess, 0 * cloud.ess, cloud, same), kin

    def advance(carry: Carry, inputs: tuple[Array, Array, Step, Array]) -> tuple[Carry, Record]:
        record, kin = lax.cond(inputs[0], work, rest, *carry, *inputs[1:])
        return (record.cloud, kin), record

    # Steps where nothing happens take no random numbers, so padding changes nothing.
    active = is_active(steps)
    keys = jax.vmap(random.fold_in, (None, 0))(key, jnp.cumsum(active, dtype=jnp.int32))
    active = active.at[active.argmax()].set(True)  # the first cloud has to be normalised
    (cloud, kin), record = lax.scan(advance, start, (active, keys, steps, parts))
    return cloud, record, kin.error(lax.stop_gradient(jnp.exp(cloud.log_weights)))


def opening(dynamics: Dynamics, key: Array, steps: Step, size: int) -> Carry:
    even = jnp.ones(size, steps.gap.dtype)
    return first_cloud(dynamics, key, steps, size), families.founded(even)


def resumed(states: Array, probabilities: Array, size: int) -> Carry:
    """From a posterior, each of whose particles is repeated to make up the `size`."""
    copies = size // len(probabilities)
    weights = jnp.repeat(probabilities, copies) / copies
    still = lax.stop_gradient(weights)
    cloud = Cloud(jnp.repeat(states.T, copies, axis=1), safe_log(weights), 1 / (still**2).sum())
    return cloud, families.founded(still)


def thinned(key: Array, size: int, states: Array, weights: Array) -> Pair:
    """`size` equally weighted particles that stand for more."""
    total = running(lax.stop_gradient(weights))
    states, log_weights, _ = _chosen(key, states, safe_log(weights), total, size)
    return states, jax.nn.softmax(log_weights)


def _chosen(key: Array, states: Array, log_weights: Array, total: Array, size: int) -> Arrays:
    ancestors = ancestors_of(random.uniform(key, (), jnp.float32).astype(total.dtype), total, size)
    # Who is chosen depends on the parameters too. Without this term the score is biased.
    log_weights = _carried(log_weights, ancestors) - float(np.log(size))
    return jnp.take(states, ancestors, axis=1, mode="clip"), log_weights, ancestors


@jax.custom_jvp
def _carried(log_weights: Array, ancestors: Array) -> Array:
    """Zeros, with the derivatives of the ancestors' log-weights."""
    return jnp.zeros(ancestors.shape, log_weights.dtype)


@_carried.defjvp
def _carried_jvp(primals: Pair, tangents: Pair) -> Pair:
    return _carried(*primals), jnp.take(tangents[0], primals[1], mode="clip")


def is_active(steps: Step) -> Array:
    seen = False if steps.values is None else ~jnp.isnan(steps.values).all(axis=-1)
    return (steps.gap > 0) | (steps.mark >= 0) | seen


def _plus(weights: Array, more: Array | None) -> Array:
    return weights if more is None else weights + more


def _normalised(states: Array, log_weights: Array) -> tuple[Cloud, Array]:
    top = lax.stop_gradient(log_weights.max())
    top = jnp.where(jnp.isneginf(top), 0, top)
    weights = jnp.exp(log_weights - top)
    total = weights.sum()
    value, ess = top + jnp.log(total), lax.stop_gradient(total**2 / (weights**2).sum())
    return Cloud(states, log_weights - jnp.where(total == 0, 0, value), jnp.nan_to_num(ess)), value


def hazard(dynamics: Dynamics, states: Array, step: Step) -> Array:
    """[N] rate of any event."""
    rates: Any = dynamics.rates
    return across(lambda x: small.total(rates(x, step.covariates) * step.exposure, 0))(states)


def cross(
    dynamics: Dynamics, key: Array, states: Array, weights: Array, step: Step, parts: Array
) -> tuple[Array, Array, Array]:
    """Across a gap: the states, their log-weights, and those that give the chance of no event.

    Unless the moves carry that chance, it comes from the trapezoid rule.
    """
    length = step.gap / jnp.maximum(parts, 1).astype(step.gap.dtype)
    if dynamics.aimed and not dynamics.guided and step.values is not None:
        step = step._replace(values=jnp.full_like(step.values, jnp.nan))

    def part(i: Array, cloud: Arrays) -> Arrays:
        def draw(state: Array, noise: Array) -> Any:
            move = lambda x: dynamics.move(state, x, length, step)  # noqa: E731
            if not _is_steered(dynamics) or dynamics.readings is None:
                return move(noise)
            if dynamics.exact:
                return guided(move, dynamics.readings, step, noise)
            left = (parts - 1 - i).astype(length.dtype) * length
            return guided(move, dynamics.readings, step, noise, _onward(dynamics, left, step))

        count = dynamics.noises[1] + _is_steered(dynamics)
        noise = normals(random.fold_in(key, i), count, len(weights), length.dtype)
        states, more = across(draw)(cloud[0], noise)
        if isinstance(more, Crossing):
            return states, cloud[1] + more.no_event + more.proposal, cloud[1] + more.no_event
        if dynamics.rates is not None and not dynamics.killed:
            ends = hazard(dynamics, cloud[0], step) + hazard(dynamics, states, step)
            more = _plus(-length / 2 * ends, more)
        return states, _plus(cloud[1], more)

    first = (states, weights, weights) if dynamics.aimed else (states, weights)
    last = lax.fori_loop(jnp.int32(0), parts, part, first)
    return last[0], last[1], last[-1]


def _observe(dynamics: Dynamics, key: Array, states: Array, weights: Array, step: Step) -> Pair:
    """An event weighs the state before it, which may then jump (Theorem 6.4)."""
    if (rates := dynamics.rates) is not None:
        kind = jnp.maximum(step.mark, 0)
        rate = across(lambda x: rates(x, step.covariates)[kind])(states) * step.exposure[kind]
        weights += jnp.where(step.mark >= 0, safe_log(rate), 0)
        if (shock := dynamics.shock) is not None:
            noise = normals(key, dynamics.noises[1], len(weights), weights.dtype)
            jumped = across(lambda x, z: shock(x, z, kind))(states, noise)
            states = jnp.where(step.mark >= 0, jumped, states)
    density = dynamics.log_density or (dynamics.readings and dynamics.readings.log_density)
    if density and step.values is not None:
        weights += across(lambda x: density(x, step))(states)
    return states, weights


def smoothed(record: Record, steps: Step, lag: int | None) -> Array:
    """[S, N] each particle's weight at a later step, summed over its descendants there.

    Backwards from the weights at that step, W_i = the sum of W'_j over the j whose ancestor is i.
    That step is the last; or, with a `lag`, from one to two times that many steps on.
    """
    weights, count = jnp.exp(record.cloud.log_weights), len(steps.gap)
    index = jnp.cumsum(is_active(steps), dtype=jnp.int32)
    offsets = jnp.array([0] if lag is None else [0, lag], jnp.int32)
    blocks = (index[:, None] + offsets[None]) // (2 * (lag or count + 1))
    ending = jnp.concatenate([blocks[1:] != blocks[:-1], jnp.ones_like(blocks[:1], bool)])

    def step(later: Array, inputs: Arrays) -> Pair:
        own, ancestors, ends, track = inputs
        now = jnp.where(ends[:, None], own[None], later)
        return jnp.zeros_like(now).at[:, ancestors].add(now), now[track]

    tracks = jnp.zeros_like(index) if lag is None else index // lag % 2
    blank = jnp.zeros((len(offsets), weights.shape[1]), weights.dtype)
    return lax.scan(step, blank, (weights, record.ancestors, ending, tracks), reverse=True)[1]
