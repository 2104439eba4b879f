"""Each particle model against an independent route: its value, its score and its error."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jfilter as jf
from jfilter.core.arrays import take
from jfilter.engines.particle import chi_square
from tests.helpers import close, within_sampling_error
from tests.references import quadrature as reference

TENORS = np.array([0.25, 2, 10])
MONTHS, QUARTERS = np.arange(1, 13) / 12, np.arange(1, 7) / 4
STEADY = np.tile([0.0394, 0.0353, 0.0255], (12, 1))
NEAR_ZERO = 1e-4 * np.array(
    [[122, 135, 165], [63, 84, 137], [14, 41, 114], [7, 35, 111], [44, 67, 128], [9, 37, 112]]
)
WEEKS = np.array([0, 0.02, 0.04, 0.06])
JUMPING = 1e-4 * np.array([[100, 130], [104, 133], [175, 190], [170, 187]])
CLUSTERS = jf.Events.from_times([2, 2.2, 2.5, 14, 14.1, 14.3, 27, 27.2], end=30, exposure=150)
TIMES = [0.3, 0.5, 2.6]
FEW = jf.Events.from_times(TIMES, end=3.0, exposure=2.0)
FORWARDS = 1e-4 * np.array([[431, 415], [388, 399], [352, 371], [397, 402], [445, 420], [470, 441]])
samples = jf.Signals.from_samples


class Case(NamedTuple):
    """Both routes are functions of the parameters, and the score is in their logarithms."""

    point: list[float]
    model: Callable
    data: jf.Events
    exact: Callable
    value: float | None = None  # known beforehand


def likelihood(model, data):
    return float(jf.log_likelihood(model, data)[0])


def regimes(c):
    return jnp.array([[-c[0], c[0]], [c[1], -c[1]]]), jnp.array([[0.3], [c[2]]])


def jumping(c, **settings):
    return jf.JumpDiffusion(
        c,
        initial=lambda z, c: z / 2,
        drift=lambda x, c: -c[0] * x,
        volatility=lambda x, c: c[1],
        intensity=lambda x, c: jnp.exp(x) / 2,
        jump_rate=lambda x, c: c[2],
        jump=lambda x, z, c: c[3] * z,
        **settings,
    )


CASES = {
    "multi-cir": Case(
        [0.1, 0.008, 0.28],
        lambda c: jf.MultiFactorCIR(*c[:, None]),
        CLUSTERS,
        lambda c: likelihood(jf.CoxCIR(*c), CLUSTERS),
        -14.92100,
    ),
    "beliefs": Case(
        [0.5, 0.8, 2.0],
        lambda c: jf.MarketBeliefs(*regimes(c), [0, 2.0], substeps=16),
        FEW,
        lambda c: likelihood(jf.MarkovPoisson(*regimes(c)), FEW),
    ),
    "affine": Case(
        [0.5, 0.1, 0.6, 1.5, 0.4, 0.3],
        lambda c: jf.AffineJumpDiffusion(*c[:, None]),
        FEW,
        lambda c: reference.affine_events(TIMES, 3.0, 2.0, *c),
    ),
    "ou-frailty": Case(
        [0.8, 0.9, 0.6],
        lambda c: jf.OUFrailty(c[0], c[1], c[2:], substeps=64),
        FEW,
        lambda c: reference.LogIntensity(*c, c[1] / np.sqrt(2 * c[0])).log_likelihood(TIMES, 3, 2),
    ),
    "jump-diffusion": Case(
        [0.8, 0.5, 1.0, 0.6],
        jumping,
        FEW,
        lambda c: reference.LogIntensity(*c[:2], 0.5, 0.5, *c[2:]).log_likelihood(TIMES, 3, 2),
    ),
    "sqrt-yields": Case(
        [0.15, 0.024, 0.12],
        lambda c: jf.SquareRootYields(TENORS, *c, [5e-4] * 3, particles=256),
        samples(QUARTERS, NEAR_ZERO),
        lambda c: reference.square_root_filter(
            QUARTERS, NEAR_ZERO, reference.square_root_yields(TENORS, *c), 5e-4, *c, 0.06, 300
        ),
        103.766056,
    ),
    "cds": Case(
        [0.3, 0.035, 0.12],
        lambda c: jf.CIRSpreads([1, 5], *c, [2e-4] * 2, recovery=0.4, rate=0.03, particles=256),
        samples(WEEKS, JUMPING),
        lambda c: reference.square_root_filter(
            WEEKS, JUMPING, reference.par_spreads([1, 5], *c, 0.4, 0.03), 2e-4, *c, 0.035, 240
        ),
        11.16549671,
    ),
    "quadratic-yields": Case(
        [0.1, 0.05, 0.07],
        lambda c: jf.QuadraticYields(TENORS, *c[:, None], [1e-3] * 3, particles=256),
        samples(MONTHS, STEADY),
        lambda c: reference.quadratic_filter(MONTHS, STEADY, TENORS, 1e-3, *c[:, None], 801)[0],
        183.90366,
    ),
    "libor": Case(
        [0.01, 0.2, 0.7, 0.4],
        lambda c: jf.HJMLibor(
            [1, 5], [0.04] * 2, *c[:2], [1e-3] * 2, 0, c[2], 0, c[3], tenor=1e-4, substeps=96
        ),
        samples(QUARTERS, FORWARDS),
        lambda c: reference.gaussian_forwards(
            QUARTERS, FORWARDS, np.array([1, 5]), np.full(2, 1e-3), 0.04, *c
        ),
    ),
}
QUICK = "multi-cir", "beliefs"


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.value])
def test_hard_cases_are_within_a_small_error(name):
    case = CASES[name]
    point = np.array(case.point)
    found = jf.filter(case.model(point), case.data)
    close(case.exact(point), case.value, 2e-4)
    assert 0 < found.error[0] < 0.1
    close(found.log_likelihood, case.value, 4 * found.error[0])


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in CASES]
)
def test_value_and_score_are_unbiased_and_the_error_is_their_spread(name):
    case = CASES[name]
    point, series = np.log(case.point), jax.device_put(take(case.data, 0))

    def estimate(replicate):
        def run(logs):
            evidence = case.model(jnp.exp(logs)).engine.run(series, None, replicate)[0]
            return evidence.log_likelihood, evidence

        return jax.jacfwd(run, has_aux=True)(point)

    scores, (values, errors, status) = jax.jit(lambda: jax.lax.map(estimate, jnp.arange(40)))()
    exact = lambda logs: case.exact(np.exp(logs))  # noqa: E731
    step = 1e-3 if name == "affine" else 1e-5  # that reference is itself made of differences
    slopes = [(exact(point + x) - exact(point - x)) / 2 / step for x in step * np.eye(len(point))]
    assert not status.any()
    within_sampling_error(values, exact(point))
    within_sampling_error(scores, slopes)
    assert 2 / 3 < np.mean(errors) / np.std(values) < 3 / 2
    assert (np.std(scores, axis=0) < 0.2 + 0.1 * np.abs(slopes)).all()


@pytest.mark.parametrize(
    "state", [[-0.2], pytest.param([-0.12, 0.15], marks=pytest.mark.slow)], ids=["one", "two"]
)
def test_quadratic_factors_are_found_on_the_far_side_of_zero(state):
    maturities, count = np.array([0.25, 1, 3, 10]), len(state)
    terms = np.array([[0.1, 0.8], [0.05, 0.04], [0.07, 0.12]])[:, :count]
    model = jf.QuadraticYields(maturities, *terms, [1e-3] * 4, particles=256)
    values = np.tile(-model.log_prices(maturities)(np.array(state)) / maturities, (6, 1))
    value, mean = reference.quadratic_filter(MONTHS[:6], values, maturities, 1e-3, *terms)
    found = jf.filter(model, samples(MONTHS[:6], values))
    assert (np.sign(mean) == np.sign(state)).all()
    close(found.log_likelihood, value, 4 * found.error[0])
    close(found.posterior.state_mean[0], mean, 0.004)


def test_the_filter_at_the_start_has_not_seen_the_first_quotes():
    case = CASES["sqrt-yields"]
    law = jf.filter(case.model(np.array(case.point)), case.data, at=[0.0, 1.5]).posterior
    close(law.mean[0, 0], 0.024, 0, 0.25)
    close(law.variance[0, 0] ** 0.5, np.sqrt(0.024 * 0.12**2 / 0.3), 0, 0.25)


@pytest.mark.slow
def test_spreads_without_quotes_are_the_cox_process():
    blank = samples([1.0], [[np.nan] * 2], events=CLUSTERS)
    found = jf.filter(jf.CIRSpreads([1, 5], 0.1, 0.008, 0.28, [2e-4] * 2, particles=4096), blank)
    close(found.log_likelihood, CASES["multi-cir"].value, 4 * found.error[0])


@jax.jit
def weighted_moments(shape, centre, event):
    """Mass and mean, and the derivatives of both in the logarithms of a and m."""
    noise = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(2**15))

    def moments(logs):
        terms = jnp.array([shape, centre]) * jnp.exp(logs)
        u, weight = jax.vmap(lambda z: chi_square.draw(*terms, z, chi_square.Tilt(event=event)))(
            noise
        )
        found = jnp.array([jnp.exp(weight).mean(), (jnp.exp(weight) * u).mean()])
        return found, found

    return jax.jacfwd(moments, has_aux=True)(np.zeros(2))


@pytest.mark.parametrize("shape", [0.02, 0.7, 3.0, 300.0])
@pytest.mark.parametrize("centre", [0.05, 1.0, 1e4])
def test_weighted_chi_square_draws_are_exact(shape, centre):
    u = shape + centre
    density = np.log(2 * u * stats.ncx2.pdf(2 * u, 2 * shape, 2 * centre))
    close(jax.jit(chi_square.log_density)(u, shape, centre), density, 1e-6)
    slopes, moments = weighted_moments(shape, centre, False)
    close(moments, [1, u], 0, 0.01)
    close(slopes / np.array([[1], [u]]), [[0, 0], [shape / u, centre / u]], 0.02)
    close(weighted_moments(shape, centre, True)[1][1], u, 0, 0.01)


@pytest.mark.slow
def test_two_quadratic_factors_follow_a_thin_ring():
    """Precise quotes fix little but the sum of the squares, and a month moves far along that."""
    maturities, terms = np.array([1.0, 5, 30]), np.array([[1.15, 1.5], [0.08, 0.05], [0.1, 0.15]])
    model = jf.QuadraticYields(maturities, *terms, [1e-4] * 3)
    data = jf.simulate(model, jax.random.key(0), end=1.0, at=MONTHS).observations
    value, _ = reference.quadratic_filter(
        MONTHS, data.values[0, :12], maturities, 1e-4, *terms, 1201
    )
    found = jf.filter(model, data)
    assert found.error[0] < 0.25
    close(found.log_likelihood, value, 4 * found.error[0])
