import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jfilter as jf
from jfilter.core.arrays import replace
from jfilter.engines.kalman.system import discretised
from tests.helpers import close, frequency_matches
from tests.references import gaussian as reference

MATURITIES = np.array([0.25, 1, 2, 5, 10, 30])
CORRELATION = np.array([[1, 0.3, 0.1], [0.3, 1, -0.4], [0.1, -0.4, 1]])
TERMS = [0.05, 0.5, 1.4], [0.012, 0.02, 0.008], 2e-3
MODEL = jf.GaussianYields(MATURITIES, *TERMS, np.arange(3, 9) * 1e-4, CORRELATION, [-0.1, 0.1, 0.2])
DATES = np.cumsum(np.random.default_rng(0).exponential(0.1, 40))


def exact_step(drift, offset, covariance, gap):
    """Van Loan's block exponential."""
    size = len(drift)
    both = linalg.expm(np.block([[-drift, covariance], [0 * drift, drift.T]]) * gap)
    move = both[size:, size:].T
    push = linalg.expm(np.block([[drift, offset[:, None]], [np.zeros(size + 1)]]) * gap)[
        :size, size
    ]
    return move, push, move @ both[:size, size:]


def matrices(model, maturities=MATURITIES):
    """The loadings come from the same model as a sum of factors, by its differential equations."""
    drift = (np.eye(3, k=-1) - np.eye(3)) * model.kappa[:, None]
    covariance = np.outer(model.sigma, model.sigma) * model.correlation
    speeds, vectors = np.linalg.eig(drift)
    to_sum = np.linalg.inv(vectors / vectors[-1])
    level = model.drift / model.kappa[0]
    constant, loads = reference.vasicek_loadings(
        -speeds, to_sum @ np.full(3, level), to_sum @ covariance @ to_sum.T, 0.0, maturities
    )
    offset = model.sigma * model.risk_price + [model.drift, 0, 0]
    initial = -np.linalg.solve(drift, offset), linalg.solve_continuous_lyapunov(drift, -covariance)
    design = loads @ to_sum / maturities[:, None], constant / maturities
    return initial, (drift, offset, covariance), design


def by_statsmodels(model, values):
    initial, dynamics, (design, intercept) = matrices(model, np.array(model.maturities))
    steps = [exact_step(*dynamics, gap) for gap in np.diff(DATES, append=DATES[-1])]
    peer = KalmanSmoother(values.shape[1], 3, tolerance=0)
    peer.bind(values.copy())
    peer["design"], peer["obs_intercept"], peer["selection"] = design, intercept, np.eye(3)
    peer["obs_cov"] = np.diag(model.noise**2)
    for name, each in zip(
        ("transition", "state_intercept", "state_cov"), zip(*steps, strict=True), strict=True
    ):
        peer[name] = np.stack(each, axis=-1)
    peer.initialize_known(*initial)
    return peer.smooth()


@pytest.fixture(scope="module")
def values():
    drawn = jf.simulate(MODEL, jax.random.key(0), end=DATES[-1], at=DATES)
    return drawn.observations.values[0, :-1]


def holed(values):
    values = np.where(np.random.default_rng(1).random(values.shape) < 0.2, np.nan, values)
    values[7], values[:, 2], values[11, 1:] = np.nan, np.nan, np.nan
    return values


@pytest.mark.parametrize("kind", ["whole", "holes", "sequential", "some exact"])
def test_equals_statsmodels(values, kind):
    model, values = MODEL, values if kind == "whole" else holed(values)
    if kind in ("sequential", "some exact"):
        noise = MODEL.noise * (np.array([1, 0, 1, 1, 0, 1]) if kind == "some exact" else 1)
        model = replace(MODEL, noise=noise, sequential=True)
    data, expected = jf.Signals.from_samples(DATES, values), by_statsmodels(model, values)
    smoothed = jf.smooth(model, data, at=DATES)
    close(smoothed.log_likelihood, expected.llf, 1e-8)
    close(jf.log_likelihood(model, data), expected.llf, 1e-8)
    close(smoothed.posterior.mean[0], expected.smoothed_state.T, 1e-10)
    close(smoothed.posterior.covariance[0], expected.smoothed_state_cov.T, 1e-12)


def test_online_updates_and_forecasts(values):
    whole = jf.filter(MODEL, jf.Signals.from_samples(DATES, values), at=[DATES[-1], 500.0])
    first = jf.filter(MODEL, jf.Signals.from_samples(DATES[:20], values[:20]))
    rest = jf.Signals.from_samples(DATES[20:], values[20:], start=DATES[19])
    second = jf.filter(MODEL, rest, prior=first.posterior)
    close(first.log_likelihood + second.log_likelihood, whole.log_likelihood, 1e-9)
    close(second.posterior.mean, whole.posterior.mean[:, 0], 1e-12)
    close(whole.posterior.covariance[0, 1], matrices(MODEL)[0][1], 1e-12)


def test_exact_yields_are_priced_exactly_and_others_with_convexity(values):
    model = jf.GaussianYields([1, 10], *TERMS, [0.0], CORRELATION, MODEL.risk_price)
    law = jf.filter(model, jf.Signals.from_samples(DATES, values[:, [1, 4]])).posterior
    close(model.bond_prices(law, [1, 10])[0], np.exp(-values[-1, [1, 4]] * [1, 10]), 1e-12)
    (design,), (intercept,) = matrices(model, np.array([30.0]))[2]
    rate = stats.norm(
        intercept + design @ law.mean[0], np.sqrt(design @ law.covariance[0] @ design)
    )
    expected = stats.lognorm(30 * rate.std(), scale=np.exp(-30 * rate.mean())).mean()
    close(model.discount_curve(law).factor(30.0), expected, 1e-10)
    with pytest.raises(jf.InputError, match="no more than 3 exact"):
        jf.GaussianYields(MATURITIES, *TERMS, [0.0])


def test_speeds_in_another_order_are_the_same_model(values):
    data, shuffled = (
        jf.Signals.from_samples(DATES, values),
        replace(MODEL, kappa=MODEL.kappa[[2, 0, 1]]),
    )
    usual = shuffled.canonical()
    close(usual.kappa, MODEL.kappa)
    close(jf.log_likelihood(usual, data), jf.log_likelihood(shuffled, data), 0, 1e-10)


@pytest.mark.parametrize("noise", [5e-4, 1e-5, 1e-7])
@pytest.mark.parametrize("stale", [False, True])
def test_float32_is_right_or_says_why_not(noise, stale):
    model = replace(MODEL, noise=np.full(6, noise))
    values = jf.simulate(model, jax.random.key(0), end=DATES[-1], at=DATES).observations.values
    values = np.where(stale & (np.arange(6) == 3), 0.04, values[0, :-1])
    data = jf.Signals.from_samples(DATES, values)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jf.inference, "_warn", lambda _: None)
        result = jf.filter(model, data.astype(np.float32))
    if result.status[0] == jf.Status.OK:
        close(result.log_likelihood, by_statsmodels(model, values).llf, 0, 1e-4)
    else:
        assert result.status[0] == jf.Status.ROUNDING
        assert noise < 5e-4
    assert (model.caution(data) is not None) == stale


def dense(model, drift, offset, covariance, initial, design, noise, values):
    steps = [exact_step(drift, offset, covariance, gap) for gap in np.diff(DATES[:8], prepend=0)]
    moves, pushes, shocks = map(np.array, zip(*steps, strict=True))
    expected = reference.joint_gaussian(*initial, moves, pushes, shocks, *design, noise, values)
    result = jf.smooth(model, jf.Signals.from_samples(DATES[:8], values), at=DATES[:8])
    close(result.log_likelihood, expected.log_likelihood, 1e-7)
    close(result.posterior.mean[0, :, :2], expected.smoothed_means[:, :2], 1e-8)


@pytest.mark.parametrize("cumulative", [False, True])
def test_correlated_noise_matches_dense_conditioning(cumulative):
    rng = np.random.default_rng(2)
    drift, design = np.array([[-0.5, 1.0], [-1.0, -0.3]]), rng.normal(size=(2, 2))
    values, scales = rng.normal(size=(8, 2)), np.array([0.7, 0.4, 0.3, 0.5])
    values[3, 0], linked = np.nan, np.corrcoef(rng.normal(size=(4, 9))).round(3)
    terms = drift, scales[:2], design, scales[2:], [0.1, 0.2], [0.3, -0.1]
    start = {"initial_mean": [1.0, 0.0], "initial_sd": [0.5, 2.0]}
    covariance, offset = np.outer(scales, scales) * linked, np.array([0.1, 0.2, 0.3, -0.1])
    if cumulative:
        model = jf.LinearGaussian(*terms, linked, cumulative=True, **start)
        drift, seen = (
            np.pad(np.vstack([drift, design]), ((0, 0), (0, 2))),
            (np.eye(4)[2:], np.zeros(2)),
        )
        initial = np.eye(4)[0], np.diag([0.25, 4, 0, 0])
        dense(model, drift, offset, covariance, initial, seen, np.zeros((2, 2)), values)
    else:
        model = jf.LinearGaussian(*terms, linked[:2, :2], linked[2:, 2:], **start)
        initial, seen = (np.eye(2)[0], np.diag([0.25, 4])), (design, offset[2:])
        dense(
            model, drift, offset[:2], covariance[:2, :2], initial, seen, covariance[2:, 2:], values
        )


def test_wandering_errors_match_dense_conditioning(values):
    model = jf.GaussianYields(
        [1, 10], *TERMS, [0.0], CORRELATION, MODEL.risk_price, wander=[2e-3, 1e-3]
    )
    (mean, initial), (drift, offset, covariance), (design, intercept) = matrices(
        model, np.array([1.0, 10])
    )
    dynamics = (
        np.pad(drift, (0, 2)),
        np.pad(offset, (0, 2)),
        linalg.block_diag(covariance, 4e-6, 1e-6),
    )
    initial, seen = (
        (np.pad(mean, (0, 2)), np.pad(initial, (0, 2))),
        (np.hstack([design, np.eye(2)]), intercept),
    )
    dense(model, *dynamics, initial, seen, np.zeros((2, 2)), values[:8, [1, 4]])


@given(st.integers(0, 10**6), st.floats(0, 3))
def test_steps_are_exact_for_any_drift(seed, gap):
    drift, root = np.random.default_rng(seed).normal(size=(2, 3, 3))
    terms = drift, root[0], root @ root.T
    steps = jax.jit(discretised)(*(x[..., None] for x in terms), np.array([[gap]]))
    for found, expected in zip(steps, exact_step(*terms, gap), strict=True):
        close(found[0, ..., 0], expected, 1e-9 * np.abs(expected).max() + 1e-300)


@pytest.mark.parametrize("ramp", [True, False])
def test_bridge_noise_matches_dense_conditioning(ramp):
    theirs = reference.Bridge(3.0, 2.0, -0.7, 1.2, 0.8, ramp=ramp)
    model, times = (
        jf.BridgeFactor(3.0, 0.7, 1.2, 0.8, 2.0, ramp=ramp),
        np.array([0.2, 0.5, 1.1, 1.5, 2.0]),
    )
    values = reference.simulate_bridge(theirs, times, 1, np.random.default_rng(0))[1][0]
    data = jf.Signals.from_samples(np.append(0, times), np.append(0, values))
    result, expected = (
        jf.filter(model, data, at=times),
        reference.bridge_filter(theirs, times, values),
    )
    close(result.log_likelihood, expected.log_likelihood, 1e-9)
    close(result.posterior.mean[0, :, 0], expected.filtered_means, 1e-9)
    moments = expected.filtered_means[2], expected.filtered_covs[2]
    price = reference.binary_bond(theirs, times[2], *moments, recovery=0.4)
    close(model.bond_price(result.posterior, 0.05, 0.4)[0, 2], price, 1e-9)


def test_a_gamma_bridge_has_the_filters_own_error_variance():
    model, at = jf.BridgeFactor(4.0), [0.25, 0.5, 0.75, 1.0]
    data, hidden = jf.simulate(model, jax.random.key(0), end=1.0, paths=4000, at=at, activity=5.0)
    law = jf.filter(model, data, at=[0.5]).posterior
    assert stats.skew(hidden.values[:, 0, 2]) > 0.5
    close(
        np.mean((law.mean[:, 0, 0] - hidden.values[:, 1, 0]) ** 2), law.variance[0, 0, 0], 0, 0.08
    )
    level = np.sqrt((1 + np.exp(-2)) / 2) * stats.norm.ppf(0.1)
    frequency_matches(hidden.values[:, -1, 0] < level, model.default_probabilities(law).mean())


def test_the_expected_factor_decays_to_maturity():
    model = jf.BridgeFactor(4.0, kappa=0.7, maturity=1.5)
    law = jf.filter(model, jf.Signals.from_samples([0.2, 0.5], [0.4, 1.1])).posterior
    close(model.expected_factor(law), law.mean[:, 0] * np.exp(-0.7 * 1.0))
