import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hmmlearn import hmm
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import jfilter as jf
from jfilter.engines.chain import modes, spectral
from jfilter.numerics.blocks import WIDE
from tests.helpers import close
from tests.references import chain

ONE_WAY = np.array([[-1.0, 1, 0], [0, -0.5, 0.5], [0, 0, 0]])
REPEATED = np.array([[-1.0, 1, 0], [0, -1, 1], [0, 0, 0]])
CYCLE = np.array([[-2.0, 2, 0], [0, -2, 2], [2, 0, -2]])
FIRST = [1.0, 0.0, 0.0]
TIMES = [np.sort(np.random.default_rng(n).uniform(0, 20, n)) for n in (0, 1, 7, 200)]
BATCH = jf.Events.from_times(TIMES, end=120.0)  # each series ends in a gap of at least 100
EXPOSURE = jf.Schedule([0.0, 5.0, 12.0], [1.0, 2.5, 1.5])


def reference(generator, intensities, initial, times, end, **more):
    steps = chain.markov_poisson_steps(generator, intensities, times, end, **more)
    return chain.forward_backward(initial, steps)


@jax.jit
def value_and_slope(generator, intensities, initial, direction):
    """Log-likelihoods of the batch, and by reverse mode their sum's slope along `direction`."""

    def values(step):
        scaled = generator * jnp.exp(step * direction[0])
        model = jf.MarkovPoisson(scaled, intensities * jnp.exp(step * direction[1:]), initial)
        return jf.log_likelihood(model, BATCH)

    return (
        values(0.0),
        jax.grad(lambda step: values(step)[:3].sum())(0.0),
        jax.grad(lambda step: values(step)[3])(0.0),
    )


@pytest.mark.parametrize(
    ("generator", "intensities"),
    [
        (ONE_WAY, [1.0, 5.0, 2.0]),
        (REPEATED, [2.0, 2.0, 3.0]),
        (CYCLE, [1.0, 1.0, 1.0]),
        (CYCLE, [0.0, 3.0, 9.0]),
        (5e3 * CYCLE, [0.5, 3.0, 9.0]),
        (CYCLE, [1.0, 100.0, 1e4]),
        (1e4 * ONE_WAY, [1e4, 0.0, 2.0]),
    ],
    ids=["one way", "equal", "complex", "zero", "fast switches", "fast events", "all at once"],
)
def test_hard_cases_under_jit(generator, intensities):
    intensities, direction = np.array(intensities), np.array([0.7, 1.0, -0.5, 0.3])
    values, slope, long_slope = value_and_slope(generator, intensities, np.array(FIRST), direction)

    def expected(step, series):
        scale = np.exp(step * direction)
        parameters = generator * scale[0], intensities * scale[1:], FIRST
        return np.array([reference(*parameters, TIMES[i], 120.0).log_likelihood for i in series])

    close(values, expected(0, range(4)), 1e-8, 1e-12)
    fourth_order = {-2e-4: 1, -1e-4: -8, 1e-4: 8, 2e-4: -1}
    total = sum(weight * expected(step, range(3)).sum() for step, weight in fourth_order.items())
    close(slope, total / 12e-4, 1e-5, 1e-7)
    assert np.isfinite(long_slope)


def test_a_regime_that_underflows_and_then_matters():
    generator, intensities = np.array([[-1.0, 1], [0, 0]]), np.array([1e4, 0.0])
    events = jf.Events.from_times([100.0], end=101.0)

    def value(scale):
        return jf.log_likelihood(jf.MarkovPoisson(generator, scale * intensities, [1, 0]), events)[
            0
        ]

    model = jf.MarkovPoisson(generator, intensities, [1, 0])
    assert jax.jit(jf.filter)(model, events).status[0] == jf.Status.UNDERFLOW
    close(value(1.0), -10001 * 100 + np.log(1e4) - np.log(10001), 1e-8)
    close(jax.grad(value)(1.0), -1e6 + 1 - 1e4 / 10001, 1e-6)
    close(jf.smooth(model, events, at=[50.0]).posterior.probabilities, [[[1, 0]]])


def test_an_impossible_observation_names_its_series():
    model = jf.MarkovPoisson.static([0.0, 2.0], [1.0, 0.0])
    events = jf.Events.from_times([[], [1.0]], end=2.0)
    with pytest.warns(jf.FilterWarning, match="series 1: an observation has probability zero"):
        result = jf.filter(model, events)
    assert result.status.tolist() == [jf.Status.OK, jf.Status.IMPOSSIBLE]
    close(result.log_likelihood[0], 0.0)


def test_rounding_from_very_fast_switching_is_a_status():
    result = jax.jit(jf.filter)(jf.MarkovPoisson(1e9 * CYCLE, [1.0, 2.0, 3.0]), BATCH[1])
    assert result.status[0] == jf.Status.STIFF


rates = st.floats(-4, 4).map(np.exp)


@given(
    switching=st.tuples(rates, rates),
    intensities=st.tuples(rates, rates, rates, rates),
    events=st.lists(st.tuples(st.floats(0, 5), st.integers(0, 1)), max_size=5).map(sorted),
    log_space=st.booleans(),
)
def test_filter_and_smoother_match_the_reference(switching, intensities, events, log_space):
    (a, b), intensities = switching, np.reshape(intensities, (2, 2))
    generator, times, marks = np.array([[-a, a], [b, -b]]), *np.reshape(events, (-1, 2)).T
    data = jf.Events.from_times([times], end=5, marks=[marks], types=2, exposure=[[2.0, 0.5]])
    more = {"marks": marks.astype(int), "exposure": [2.0, 0.5]}
    expected = reference(generator, intensities, chain.stationary(generator), times, 5, **more)
    model, data = jf.MarkovPoisson(generator, intensities, log_space=log_space), data.padded(6)
    result = jf.filter(model, data)
    close(result.log_likelihood, [expected.log_likelihood], 1e-11, 1e-12)
    close(result.posterior.probabilities[0], expected.filtered[-1], 1e-12)
    smoothed = jf.smooth(model, data, at=data.times[:, :1]).posterior.probabilities
    close(smoothed[0, 0], expected.smoothed[0], 1e-11)


def test_banks_reference_value(banks):
    model = jf.MarkovPoisson([[-0.05, 0.05], [0.2, -0.2]], [5, 100])
    close(jf.log_likelihood(model, banks.observations), [1754.2711522930], 1e-9)


def test_many_dense_states():
    rng = np.random.default_rng(0)
    generator = rng.random((9, 9))
    generator -= np.diag(generator.sum(axis=1))
    intensities = rng.uniform(0, 4, 9)
    expected = reference(generator, intensities, chain.stationary(generator), [0.5, 3.0], 4.0)
    value = jf.log_likelihood(
        jf.MarkovPoisson(generator, intensities), jf.Events.from_times([0.5, 3.0], end=4)
    )
    close(value, [expected.log_likelihood])


def test_forecasts_and_online_updates():
    model, times = jf.MarkovPoisson(CYCLE / 4, [0.2, 1.0, 3.0]), TIMES[2]
    early = jf.filter(model, jf.Events.from_times(times[times < 10], end=10))
    rest = jf.Events.from_times(times[times >= 10], start=10, end=20)
    late, whole = jf.filter(model, rest, prior=early.posterior), jf.Events.from_times(times, end=20)
    path = jf.filter(model, whole, at=[20.0, 21.5])
    close(early.log_likelihood + late.log_likelihood, path.log_likelihood)
    now, ahead = path.posterior.probabilities[0]
    close(late.posterior.probabilities[0], now)
    close(ahead, now @ expm(1.5 * CYCLE / 4))


def test_contagion_and_the_most_likely_path():
    model = jf.InfectiousDefaults([0.6, 1.5], [0.02, 0.2, 0.9], [0.4], [0.5, 0.3, 0.2])
    events = jf.Events.from_times([1.0, 1.1, 1.15, 4.0], end=6.0, exposure=jf.Pool(10))
    generator = np.array([[0, 0, 0], [0.6, -0.6, 0], [0, 1.5, -1.5]])
    jump = np.array([[0.6, 0.4, 0], [0, 0.6, 0.4], [0, 0, 1]])
    flows = [np.diag(alive * model.intensities) for alive in range(10, 5, -1)]
    steps = [(generator - x, gap, x @ jump) for x, gap in zip(flows, events.gaps[0], strict=True)]
    steps[-1] = (*steps[-1][:2], None)
    expected, at = chain.forward_backward(model.initial, steps), events.times
    close(jf.filter(model, events, at=at).posterior.probabilities[0], expected.filtered)
    close(jf.smooth(model, events, at=at).posterior.probabilities[0], expected.smoothed)
    best = chain.best_path(model.initial, steps)[0]
    assert len(set(best)) > 1
    assert jf.most_likely_path(model, events)[0].tolist() == list(best)


@pytest.mark.parametrize("kind", ["gaussian", "categories"])
def test_discrete_time_agrees_with_hmmlearn(kind):
    generator, rng = (CYCLE + ONE_WAY) / 10, np.random.default_rng(1)
    initial, dates = np.array([0.2, 0.5, 0.3]), np.arange(1.0, 201)
    if kind == "gaussian":
        drift, noise = np.array([[-1.0, 0.0], [0.0, 1.0], [2.0, 0.5]]), np.array([0.8, 1.3])
        peer = hmm.GaussianHMM(3)
        peer.means_, peer.covars_ = drift, np.tile(noise**2, (3, 1))
        model, seen = (
            jf.MarkovSignal(generator, drift, noise, initial=initial),
            rng.normal(0, 1.5, (200, 2)),
        )
        data = jf.Signals.from_samples(dates, seen.cumsum(axis=0), initial=0)
    else:
        peer = hmm.CategoricalHMM(3, n_features=4)
        peer.emissionprob_, seen = rng.dirichlet(np.ones(4), 3), rng.integers(0, 4, (200, 1))
        model = jf.MarkovCategories(generator, peer.emissionprob_, initial)
        data = jf.Signals.from_samples(dates, seen)
    peer.transmat_, peer.startprob_ = expm(generator), initial @ expm(generator)
    close(jf.log_likelihood(model, data), [peer.score(seen)], 1e-9)
    close(
        jf.smooth(model, data, at=dates).posterior.probabilities[0], peer.predict_proba(seen), 1e-9
    )
    sampled = ~np.isnan(data.values[0, :, 0])
    assert jf.most_likely_path(model, data)[0][sampled].tolist() == peer.predict(seen).tolist()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jf.MarkovPoisson([[-1, 2], [1, -1]], [1, 2]), "rows that sum to 0"),
        (lambda: jf.MarkovPoisson([[1, -1], [1, -1]], [1, 2]), r"generator\[0\]\[1\] is -1"),
        (lambda: jf.MarkovPoisson(CYCLE, [1, 2]), "there are 3 regimes"),
        (lambda: jf.MarkovPoisson(CYCLE, [1, 2, -3]), r"intensities\[2\] is -3"),
        (lambda: jf.MarkovPoisson(CYCLE, [1, 2, 3], [0.5, 0.4, 0]), "sum to 1"),
        (lambda: jf.MarkovPoisson(np.zeros((2, 2)), [1, 2]), "give `initial`"),
        (
            lambda: jf.log_likelihood(jf.MarkovPoisson(CYCLE, np.ones((3, 2))), BATCH),
            "2 event types",
        ),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(jf.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("generator", "decomposed"),
    [(CYCLE / 10 + CYCLE.T / 20, True), (CYCLE, False)],
    ids=["real", "complex"],
)
def test_wide_batches_decompose_once_where_that_is_safe(generator, decomposed):
    intensities, one = np.array([0.0, 3.0, 5.0]), jf.Events.from_times(TIMES[2], end=120.0)
    assert spectral.eigenvalues((generator - np.diag(intensities))[..., None])[1][0] == decomposed
    wide = one[np.zeros(WIDE, int)]
    close(*(derivatives(generator, intensities, data) for data in (wide, one)), 1e-9, 1e-11)


@pytest.mark.parametrize(
    ("generator", "decomposed"),
    [(CYCLE / 10 + CYCLE.T / 20, True), (CYCLE, False), (REPEATED, False)],
    ids=["real", "complex", "repeated"],
)
def test_wide_batches_decompose_each_gap_of_a_changing_exposure(generator, decomposed):
    intensities = np.array([1.0, 3.0, 5.0]) if generator is not REPEATED else np.array([1.0, 1, 2])
    one = jf.Events.from_times(TIMES[2], end=30.0, exposure=EXPOSURE)
    chain = jf.MarkovPoisson(generator, intensities).broadcast(1).chain(one)
    first, *steps = (np.moveaxis(x, 0, -1) for x in (chain.initial, chain.killing, one.gaps))
    factors = np.moveaxis(chain.factors, 0, -1)
    assert modes.log_likelihood(first, generator[..., None], *steps, factors)[1] == decomposed
    wide = one[np.zeros(WIDE, int)]
    close(*(derivatives(generator, intensities, data) for data in (wide, one)), 1e-9, 1e-11)


@pytest.mark.parametrize("exposure", [1.0, EXPOSURE], ids=["constant", "changing"])
def test_wide_batches_lower_for_cuda(exposure):
    wide = jf.Events.from_times(TIMES[2], end=30.0, exposure=exposure)[np.zeros(WIDE, int)]
    slope = jax.grad(lambda x: jf.log_likelihood(jf.MarkovPoisson(CYCLE, x), wide).sum())
    text = jax.export.export(jax.jit(slope), platforms=["cuda"])(np.ones(3)).mlir_module()
    assert "callback" not in text and "inlineable" not in text


@jax.jit
def derivatives(generator, intensities, data):
    def mean(step):
        model = jf.MarkovPoisson(generator * jnp.exp(step), intensities * (1 + 2 * step))
        return jf.log_likelihood(model, data).mean()

    (value, slope), (_, bend) = jax.jvp(jax.value_and_grad(mean), (0.0,), (1.0,))
    return jnp.stack([value, slope, bend])
