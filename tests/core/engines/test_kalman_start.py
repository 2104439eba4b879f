"""Vague starts, initial values and rounding, against a filter of 90 digits."""

import jax
import mpmath as mp
import numpy as np
import pytest

import calibration
import jfilter as jf
from experiments.sweep import gaussian
from experiments.sweep.check import drawn
from jfilter.core.arrays import replace, take
from tests.cases import CASES
from tests.helpers import close
from tests.references import gaussian as reference
from tests.references import precise

S = jf.Signals.from_samples
TIMES = np.array([0.0, 0.004, 0.008, 0.012, 0.02, 0.5])
AT = TIMES + 0.004


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(precise.DIGITS):
        yield


def test_a_vague_level():
    terms = [[0.0]], [1e-3], [[1.0]], [1e-4]
    model = jf.LinearGaussian(*terms, initial_mean=[0.0], initial_sd=[1e5])
    data = S([0.004, 0.008, 0.012], [0.0310, 0.0312, 0.0311])
    plain = replace(model, diffuse=False)
    for value in (jax.jit(jf.log_likelihood)(model, data), jf.log_likelihood(plain, data)):
        close(value + np.log(1e5), 14.043405, 5e-7)
    assert jax.jit(jf.filter)(plain, data).status[0] == jf.Status.ROUNDING


def test_one_sample_leaves_the_variance_of_its_noise():
    model = jf.LinearGaussian(
        [[0.0]], [1e-3], [[0.7]], [1e-4], None, None, None, None, [0.0], [1.0]
    )
    law = jf.filter(replace(model, initial_sd=np.array([1e5])), S([0.004], [0.031])).posterior
    close(law.variance, (1e-4 / 0.7) ** 2, 0, 1e-10)


def vague(kind):
    rng = np.random.default_rng(3)
    states, columns = {"few columns": (3, 1), "many columns": (2, 4)}.get(kind, (2, 2))
    terms = {
        "drift": 30 * rng.normal(size=(states, states)) / (1 + 9 * (states < 3)),
        "sigma": rng.uniform(1e-3, 2e-3, states),
        "design": rng.normal(size=(columns, states)),
        "noise": rng.uniform(1e-4, 2e-4, columns) * (kind != "exact" or np.array([0, 1])),
        "initial_mean": rng.normal(size=states),
        "initial_sd": np.geomspace(1e7, 1e3, states),
    }
    terms["drift"] -= np.eye(states) * np.linalg.eigvals(terms["drift"]).real.max()
    values = 0.03 + 2e-4 * rng.normal(size=(len(TIMES), columns))
    values[0, 1:] = values[2, 0] = np.nan
    return terms, values


def matches(result, expected, tolerance):
    """Means and covariances, in units of the states' standard deviations."""
    spread = np.sqrt(np.abs(np.diagonal(expected[1], axis1=1, axis2=2))) + 1e-7  # some are exact
    close((result.posterior.mean[0] - expected[0]) / spread, 0, tolerance)
    scale = spread[:, None] * spread[..., None]
    close((result.posterior.covariance[0] - expected[1]) / scale, 0, tolerance)


@pytest.mark.parametrize(
    "kind",
    [
        "many columns",
        "few columns",
        pytest.param("exact", marks=pytest.mark.slow),
        pytest.param("cumulative", marks=pytest.mark.slow),
    ],
)
def test_a_vague_start_of_several_states(kind):
    (terms, values), cumulative = vague(kind), kind == "cumulative"
    times = AT if cumulative else TIMES
    model, data = jf.LinearGaussian(**terms, cumulative=cumulative), S(times, values)
    total, filtered, smoothed = precise.linear_gaussian(terms, times, values, cumulative)
    # Without the flag, the routes that fail must say so, and lead to the one that does not.
    result = jf.filter(replace(model, diffuse=False), data, at=times)
    assert (
        abs(result.log_likelihood[0] - float(total))
        <= result.error[0]
        < 1e-7 * (1 + abs(float(total)))
    )
    matches(result, filtered, 1e-5)
    matches(jf.smooth(model, data, at=times), smoothed, 1e-5)

    score = jax.jit(jax.grad(lambda model: jf.log_likelihood(model, data)[0]))(model)
    for name, value in terms.items():
        step = np.cos(np.arange(value.size)).reshape(value.shape) * value
        moved = terms | {name: precise.exactly(value) + precise.exactly(step) / 10**30}
        slope = (precise.linear_gaussian(moved, times, values, cumulative)[0] - total) * 10**30
        close((getattr(score, name) * step).sum(), float(slope), 1e-6, 1e-6)


@pytest.mark.slow
def test_a_vague_start_has_a_hessian():
    terms, values = vague("many columns")
    model, data = jf.LinearGaussian(**terms), S(TIMES, values)

    def scaled(terms, x, y):
        return terms | {"sigma": terms["sigma"] * x, "design": terms["design"] + y}

    found = jax.jit(
        jax.hessian(lambda x: jf.log_likelihood(replace(model, **scaled(terms, *x)), data)[0])
    )(np.array([1.0, 0.0]))
    exact = {name: precise.exactly(x) for name, x in terms.items()}
    value = lambda x, y: precise.linear_gaussian(scaled(exact, x, y), TIMES, values)[0]  # noqa: E731
    expected = [mp.diff(value, (1, 0), order, h=1e-15) for order in ((2, 0), (1, 1), (0, 2))]
    close(found[np.triu_indices(2)], np.array(expected, float), 1e-6, 1e-6)


def by_many_digits(model, data):
    """From the parameters where there is a reference for them, and else from the matrices."""
    times, values = data.times[0], data.values[0]
    if isinstance(model, jf.LinearGaussian):
        return precise.linear_gaussian(model.parameters(), times, values, model.cumulative)[0]
    system = jax.jit(lambda model, data: model.system(data))(model.broadcast(1), data)
    mean, covariance, *rest = (
        precise.exactly(np.asarray(x)[..., 0].tolist()) for x in jax.tree.leaves(system)
    )
    return precise.kalman(mean, covariance, list(zip(*rest[:3], strict=True)), *rest[3:], values)[0]


@pytest.mark.parametrize(
    "seeds", [range(2), pytest.param(range(2, 20), marks=pytest.mark.slow)], ids=["few", "many"]
)
@pytest.mark.parametrize("name", gaussian.DRAWERS)
def test_reported_errors_cover_the_rounding(name, seeds):
    for seed in seeds:
        draw = drawn(name, gaussian.DRAWERS[name], seed)
        result = jf.filter(draw.model, draw.observations)
        expected = float(by_many_digits(draw.model, draw.observations))
        assert abs(result.log_likelihood[0] - expected) <= result.error[0], seed


SIGNAL = jf.LinearGaussian([[-0.5]], [0.2], [[1.0]], [0.1], cumulative=True)


def test_a_cumulative_signal_starts_from_its_initial_value():
    data = S([1.0, 2.0], [100.1, 100.3], initial=[100.0]).padded(4)
    whole = jf.filter(SIGNAL, data)
    close(whole.log_likelihood, 1.017140, 5e-7)
    close(whole.posterior.mean[0, 1], 100.3)
    for same in (S([1.0, 2.0], [0.1, 0.3]), S([0.0, 1.0, 2.0], [100.0, 100.1, 100.3])):
        close(jf.filter(SIGNAL, same.padded(4)).log_likelihood, whole.log_likelihood)

    first = jf.filter(SIGNAL, S([1.0], [100.1], initial=[100.0]).padded(4))
    for initial in (100.1, np.nan):
        later = S([2.0], [100.3], start=1.0, initial=initial)
        second = jf.filter(SIGNAL, later, prior=first.posterior)
        close(first.log_likelihood + second.log_likelihood, whole.log_likelihood)
    with pytest.warns(jf.FilterWarning, match="probability zero"):
        jf.filter(SIGNAL, S([2.0], [100.3], start=1.0, initial=99.0), prior=first.posterior)


def test_a_bridge_is_conditional_on_its_initial_value():
    theirs, times = reference.Bridge(3.0, 2.0, -0.7, 1.2, 0.8), np.array([0.5, 1.1, 1.5])
    model, values = jf.BridgeFactor(3.0, 0.7, 1.2, 0.8, 2.0), np.array([0.9, 0.4, 1.3])
    whole, first = (reference.bridge_filter(theirs, times[:n], values[:n]) for n in (3, 1))
    result = jf.filter(model, S(times[1:], values[1:], start=0.5, initial=values[0]))
    close(result.log_likelihood, whole.log_likelihood - first.log_likelihood, 1e-9)
    close(result.posterior.mean[0, 0], whole.filtered_means[-1], 1e-9)
    for data in (S(times, values, initial=0.3), S([0.0, 1.0], [0.3, 0.5])):
        with pytest.raises(jf.InputError, match="zero at time zero"):
            jf.filter(model, data)


LEVELS = jf.LinearGaussian([[-0.5]], [0.2], [[1.0], [0.5]], [0.1, 0.2])
ROWS = np.array([[0.3, np.nan], [0.1, 0.2], [0.2, -0.1]])


def test_levels_are_conditional_on_their_initial_values():
    whole, first = (jf.filter(LEVELS, S([0.0, 1, 2][:n], ROWS[:n]).padded(4)) for n in (3, 1))
    data = S([1.0, 2.0], ROWS[1:], initial=ROWS[0]).padded(4)
    for result in (jf.filter(LEVELS, data), jf.filter(LEVELS, data, prior=first.posterior)):
        close(result.log_likelihood, whole.log_likelihood - first.log_likelihood)
        close(result.posterior.mean, whole.posterior.mean)


def test_events_and_covariates_are_refused():
    covariates = jf.Schedule([0.0], [1.0])
    for more, match in (({"times": [0.5]}, "events"), ({"covariates": covariates}, "covariates")):
        events = jf.Events.from_times(**{"times": [[]], "end": 2.0} | more)
        with pytest.raises(jf.InputError, match=match):
            jf.filter(SIGNAL, S([1.0], [0.1], events=events))


@pytest.mark.parametrize("model", [LEVELS, pytest.param(SIGNAL, marks=pytest.mark.slow)])
def test_the_e_step_has_the_likelihoods_slope(model):
    rows = ROWS[:, : model.dimensions()[1]]
    data, model = S([1.0, 2.0], rows[1:], initial=rows[0]), model.broadcast(1)

    @jax.jit
    def slopes(model, data):
        plain = jax.grad(lambda model: model.engine.log_likelihood(data).log_likelihood.sum())(
            model
        )
        return plain, jax.grad(model.engine.expectation(data)[1])(model)

    jax.tree.map(close, *take(slopes(model, data), 0))


@pytest.mark.slow
def test_em_fits_a_linear_model():
    data = jf.simulate(LEVELS, jax.random.key(0), end=20.0, at=np.arange(1.0, 21), paths=10)[0]
    options = {"fixed": ("design",), "starts": 1, "diagnose": False}
    fits = [calibration.fit(LEVELS, data, optimizer=x, **options) for x in ("em", None)]
    close(fits[0].log_likelihood, fits[1].log_likelihood, 1e-4)


def test_em_names_what_stops_it():
    with pytest.raises(jf.InputError, match="states fix exactly"):
        calibration.fit(jf.BridgeFactor(1.0), S([0.5], [0.1]), optimizer="em")


@pytest.mark.parametrize("name", ["categories", "sqrt-yields", "cds", "libor", "state-space"])
def test_a_model_of_levels_refuses_initial_values(name):
    model = CASES[name].model
    values = np.zeros((1, 1 if name == "categories" else model.columns()))
    with pytest.raises(jf.InputError, match="no use for `initial`"):
        jf.filter(model, jf.Signals.from_samples([1.0], values, initial=0.0))


def test_ten_years_of_weekly_curves_are_ok_in_float32():
    tenors, links = (
        (0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30),
        [[1, 0.2, 0.2], [0.2, 1, -0.2], [0.2, -0.2, 1]],
    )
    terms = [0.02, 0.4, 1.2], [0.012, 0.02, 0.006], 1e-3, [5e-4] * 10, links, [-0.1] * 3
    model, dates = jf.GaussianYields(tenors, *terms), np.arange(1, 501) / 52
    data = jf.simulate(model, jax.random.key(0), end=dates[-1], paths=256, at=dates).observations
    rough, exact = (jax.jit(jf.log_likelihood)(model, data.astype(x)) for x in ("f4", "f8"))
    close(rough, exact, 0, 1e-5)
