import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln

import jfilter as jf
from jfilter.engines import batches
from tests.helpers import close, steps_of
from tests.references import cir

PAPER = jf.CoxCIR(kappa=0.5, theta=0.4, sigma=0.5, initial_rate=4.0)
DENSE = jf.Events.from_times([np.linspace(0.01, 3.99, 150), [1.0, 2.0]], end=4.0)


@pytest.mark.parametrize(
    ("exposure", "log_likelihood", "mean"),
    [
        (1.0, -4.705441209597914, 0.4677086391505357),
        (jf.Schedule([0, 1, 2, 3], [50, 49, 30, 80]), -14.931993206895783, 0.05863785860840448),
    ],
)
def test_small_reference_values(exposure, log_likelihood, mean):
    events = jf.Events.from_times([[1, 2, 3]], end=4, exposure=exposure)
    result = jf.filter(PAPER, events)
    close(jf.log_likelihood(PAPER, events), [log_likelihood], 1e-12)
    close(result.log_likelihood, [log_likelihood], 1e-12)
    close(result.posterior.mean, [mean], 1e-13)


def test_reference_mixture():
    posterior = jf.filter(PAPER, jf.Events.from_times([[1, 2, 3]], end=4)).posterior
    close(posterior.rate, [5.406477327412926], 1e-13)
    close(posterior.weights[0], [0.30940495, 0.47406306, 0.19500288, 0.02152911], 1e-8)


@pytest.mark.parametrize(
    ("name", "parameters", "log_likelihood", "mean"),
    [
        ("banks", (0.25, 20, 4.5), 1821.4723020935, 3.3257895454),
        ("coal", (0.05, 1.7, 0.25), -59.6141660049, 0.7202712586),
    ],
)
def test_real_reference_values(request, name, parameters, log_likelihood, mean):
    events, model = request.getfixturevalue(name).observations, jf.CoxCIR(*parameters)
    result = jf.filter(model, events)
    close(jf.log_likelihood(model, events), [log_likelihood], 1e-9)
    close(result.log_likelihood, [log_likelihood], 1e-9)
    close(result.posterior.mean, [mean], 1e-9)


def scales(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


@given(
    parameters=st.tuples(scales(1e-3, 50), scales(1e-3, 50), scales(1e-3, 10), scales(0.1, 100)),
    times=st.lists(st.floats(0, 5), max_size=6).map(sorted),
    exposure=st.tuples(scales(0.01, 1e3), scales(0.01, 1e3)),
)
def test_both_routes_match_the_transform_at_sixty_digits(parameters, times, exposure):
    schedule = jf.Schedule([0, 2], exposure)
    events = jf.Events.from_times([times], end=5, exposure=schedule)
    expected = cir.transform_filter(steps_of(events), *parameters)
    model, events = jf.CoxCIR(*parameters), events.padded(8)
    result = jf.filter(model, events)
    close(jf.log_likelihood(model, events), [expected.log_likelihood], 1e-10, 1e-11)
    close(result.log_likelihood, [expected.log_likelihood], 1e-10, 1e-11)
    close(result.posterior.mean, [expected.mean], 0, 1e-10)


def test_vanishing_volatility_is_a_poisson_process():
    value = jf.log_likelihood(jf.CoxCIR(0.5, 3.0, 1e-9), DENSE)
    close(value, DENSE.counts * np.log(3.0) - 12.0, 1e-9)


def test_a_long_gap_forgets_everything():
    model = jf.CoxCIR(50.0, 2.0, 3.0)
    pause = jf.Schedule([0, 1, 1001], [1, 0, 1])
    apart = jf.Events.from_times([0.2, 0.5, 1001.25], end=1002, exposure=pause)
    halves = jf.Events.from_times([[0.2, 0.5], [0.25]], end=1)
    whole, parts = (
        jax.value_and_grad(lambda m, e=e: jf.log_likelihood(m, e).sum())(model)
        for e in (apart, halves)
    )
    close(jax.tree.leaves(whole), jax.tree.leaves(parts))


def test_truncation_is_a_status_under_jit_and_grows_outside():
    model = jf.CoxCIR(0.1, 5.0, 1.0, levels=8)
    expected = [
        cir.mixture_filter(steps_of(DENSE, i), 0.1, 5.0, 1.0).log_likelihood for i in (0, 1)
    ]
    result = jax.jit(jf.filter)(model, DENSE)
    assert result.status.tolist() == [jf.Status.TRUNCATED, jf.Status.OK]
    assert "levels" in result.messages()[0]
    assert np.isnan(result.posterior.mean[0])
    fixed = jax.jit(jf.log_likelihood)(model, DENSE)
    assert np.isnan(fixed[0])
    close(fixed[1], expected[1])
    close(jf.log_likelihood(model, DENSE), expected, 1e-9)
    close(jf.filter(model, DENSE).log_likelihood, expected, 1e-9)


@pytest.mark.parametrize("levels", [24, 32, 40])
def test_the_error_estimate_covers_the_error(levels):
    events = DENSE[0]
    model = jf.CoxCIR(0.1, 5.0, 1.0, levels=levels).broadcast(1)
    evidence = jax.jit(lambda model: model.engine.log_likelihood(events))(model)
    exact = cir.mixture_filter(steps_of(events), 0.1, 5.0, 1.0).log_likelihood
    missed = -np.expm1(evidence.log_likelihood[0] - exact)
    # An error that is not small needs no bound, only a status.
    assert min(missed, 0.1) - 1e-12 <= evidence.error[0] <= 1e3 * missed + 1e-9
    assert (evidence.status[0] == jf.Status.TRUNCATED) == (evidence.error[0] > 1e-6)


def test_a_failed_series_spoils_only_the_derivatives_it_is_part_of():
    def values(kappa):
        return jf.log_likelihood(jf.CoxCIR(kappa, 5.0, 1.0, levels=8), DENSE)

    slopes = jax.jit(jax.jacrev(values))(0.1)
    assert np.isnan(slopes[0])
    assert np.isnan(jax.jit(jax.grad(lambda kappa: values(kappa).sum()))(0.1))
    expected = (values(0.1 + 1e-6) - values(0.1 - 1e-6)) / 2e-6
    close(slopes[1], expected[1], 1e-7)
    close(jax.jacrev(values)(0.1), expected, 1e-6, 1e-7)  # outside jit the levels grow


@pytest.mark.slow
def test_twenty_thousand_events():
    model = jf.CoxCIR(0.8, 20.0, 3.0, levels=40)
    events = jf.simulate(model, jax.random.key(0), end=1100.0).observations
    assert events.counts[0] > 20_000
    value, gradient = jax.value_and_grad(lambda m: jf.log_likelihood(m, events).sum())(model)
    assert np.isfinite(jax.tree.leaves(gradient)).all()
    close(jf.filter(model, events).log_likelihood, [value], 1e-7)
    close(jf.log_likelihood(model, events.astype(np.float32)), [value], 0, 1e-5)


def test_a_burst_beyond_the_range_of_floats():
    # The ladder's lowest level is below 1e-308 of its largest here.
    count, shape, rate = 1500, 2.0, 1.0
    events = jf.Events.from_times(np.zeros(count), end=0.0)
    expected = gammaln(shape + count) - gammaln(shape) - count * np.log(rate)
    close(jf.log_likelihood(jf.CoxCIR(1.0, 2.0, np.sqrt(2.0)), events), [expected], 1e-8)


def test_blocks_do_not_change_values_or_gradients(monkeypatch):
    monkeypatch.setattr(batches, "_CPU_LIMITS", (512, 2**24))  # 128 series to a block
    rng = np.random.default_rng(0)
    events = jf.Events.from_times([np.sort(rng.random(n % 7)) for n in range(300)], end=1.0)
    model = jf.CoxCIR(rng.uniform(0.2, 2.0, 300), 3.0, 1.0)
    value, pull_back = jax.vjp(lambda m: jf.log_likelihood(m, events), model)
    slopes = pull_back(np.ones(300))[0].kappa
    for i in (0, 127, 128, 299):
        at = lambda k, i=i: cir.mixture_filter(steps_of(events, i), k, 3.0, 1.0).log_likelihood  # noqa: E731
        close(value[i], at(model.kappa[i]))
        close(slopes[i], (at(model.kappa[i] + 1e-6) - at(model.kappa[i] - 1e-6)) / 2e-6, 1e-7)


def test_derivative_in_the_exposure():
    events = jf.Events.from_times([1, 2, 3], end=4, exposure=2.0)
    slope = jax.grad(lambda e: jf.log_likelihood(PAPER, e).sum(), allow_int=True)(events).exposure
    up, down = (
        jf.log_likelihood(PAPER, jf.Events.from_times([1, 2, 3], end=4, exposure=2.0 + step))
        for step in (1e-6, -1e-6)
    )
    close(slope.ravel(), (up - down) / 2e-6, 1e-8)
