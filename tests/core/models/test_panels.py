"""Panels against references in which every row meets every state of the frailty."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import jfilter as jf
from jfilter.core.arrays import replace, take
from tests.helpers import close
from tests.references import panel as reference

SWITCH, MULTIPLIERS, PERIOD = np.array([[-0.4, 0.4], [0.9, -0.9]]), [1.0, 3.5], 0.5
TERMS = {
    "none": {},
    "ou": {"kappa": 0.7, "sd": 0.8},
    "cir": {"kappa": 0.7, "sd": 0.5},
    "markov": {"generator": SWITCH, "multipliers": MULTIPLIERS},
}
CHAINS = {
    "none": lambda: (np.ones(1), np.ones(1), np.ones((1, 1))),
    "ou": lambda: reference.ou_chain(0.7, 0.8, PERIOD),
    "cir": lambda: reference.cir_chain(0.7, 0.5, PERIOD),
    "markov": lambda: reference.regime_chain(SWITCH, MULTIPLIERS, PERIOD),
}
RNG = np.random.default_rng(0)
STEPS = RNG.choice([0, 1, 2, 4, 5], 300)  # nobody is at risk in one period
FEATURES = RNG.normal(size=(300, 2))
FAILED = RNG.random(300) < 0.03 * (1 + STEPS)
HAZARDS = np.exp(-1.5 + FEATURES @ [0.5, -0.3])
PANEL = jf.Panel.from_periods(3 + PERIOD * STEPS, FAILED, FEATURES, period=PERIOD)
STARTS = np.round(RNG.uniform(0, 2, 40), 1)
STOPS, STRUCK = STARTS + RNG.choice([0.25, 0.5, 1.5], 40), RNG.random(40) < 0.3  # with ties
SPELLS = jf.Panel.from_spells(STARTS, STOPS, STRUCK, FEATURES[:40])
SLOW = pytest.mark.slow


def model_of(frailty, **more):
    return jf.PanelHazards(-1.5, [0.5, -0.3], frailty, **TERMS[frailty] | {"period": PERIOD} | more)


def transform_of(model, posterior, horizon, hazard, weights=None):
    values, probabilities = model.integrated_frailty(posterior, horizon, weights)
    assert (probabilities > 0).all()
    assert (np.diff(values) >= 0).all()
    return probabilities @ np.exp(-hazard * values)


@pytest.mark.parametrize("frailty", ["none", "ou", "markov", pytest.param("cir", marks=SLOW)])
def test_by_period_matches_the_reference(frailty):
    model, chain = model_of(frailty), CHAINS[frailty]()
    total, filtered, _ = reference.by_period(chain, STEPS, FAILED, HAZARDS * PERIOD)
    # At the start, at a period's end, within the next, at the end, and two periods after it.
    result = jf.filter(model, PANEL, at=[3.0, 4.0, 4.2, 6.0, 6.8])
    error, (values, law, matrix) = float(result.error[0]), chain
    assert error < (5e-3 if frailty == "cir" else 1e-9)
    close(result.log_likelihood[0], total, error)
    laws = [law, filtered[1], filtered[1] @ matrix, filtered[5], filtered[5] @ matrix @ matrix]
    close(result.posterior.mean[0], np.array(laws) @ values, max(error, 1e-8))
    today, weights = take(result.posterior, (0, 3)), [1.0, 2.0, 0.5]
    for hazard in (0.01, 1.0, 20.0):
        exact = reference.transform(chain, filtered[5], [0.5, 1.0, 0.25, 0.1], hazard)
        close(transform_of(model, today, 1.7, hazard, weights), exact, max(error, 1e-7))


@pytest.mark.parametrize(
    "frailty", ["ou", *(pytest.param(x, marks=SLOW) for x in ("markov", "cir"))]
)
def test_smoothed_frailty_is_constant_within_a_period(frailty):
    chain = CHAINS[frailty]()
    smoothed = reference.by_period(chain, STEPS, FAILED, HAZARDS * PERIOD)[2]
    result = jf.smooth(model_of(frailty), PANEL, at=[3.0, 3.6, 4.0, 4.7, 6.0])
    expected = smoothed[[0, 1, 1, 3, 5]] @ chain[0]
    close(result.posterior.mean[0], expected, max(float(result.error[0]), 1e-8))


@pytest.mark.parametrize("frailty", ["none", "markov", pytest.param("ou", marks=SLOW)])
def test_by_date_matches_the_reference(frailty):
    values, law, generator = {
        "none": (np.ones(1), np.ones(1), np.zeros((1, 1))),
        "markov": (*CHAINS["markov"]()[:2], SWITCH),
        "ou": reference.ou_generator(0.7, 0.8),
    }[frailty]
    total, law = reference.by_date(values, law, generator, STARTS, STOPS, STRUCK, HAZARDS[:40])
    result = jf.filter(model := model_of(frailty, dated=True), SPELLS)
    error = float(result.error[0])
    close(result.log_likelihood[0], total, error + 1e-12)
    close(result.posterior.mean[0], law @ values, error + 1e-12)
    exact = (law @ expm((generator - np.diag(0.8 * values)) * 1.3)).sum()
    close(transform_of(model, result.posterior, 1.3, 0.8), exact, max(error, 2e-5))


@SLOW
def test_dates_and_a_cir_frailty_are_the_exact_filter_with_a_changing_exposure():
    hazards, times = HAZARDS[:40], np.union1d(STARTS, STOPS)
    exposure = np.array([hazards[(t >= STARTS) & (t < STOPS)].sum() for t in times])
    window = {"start": times[0], "end": times[-1], "exposure": jf.Schedule(times, exposure)}
    cox = jf.CoxCIR(0.7, 1.0, 0.5 * 1.4**0.5)
    exact = jf.filter(cox, jf.Events.from_times(np.sort(STOPS[STRUCK]), **window))
    shares = hazards[STRUCK] / exposure[np.searchsorted(times, STOPS[STRUCK]) - 1]
    result = jf.filter(model := model_of("cir", dated=True), SPELLS)
    close(result.log_likelihood, exact.log_likelihood + np.log(shares).sum(), 1e-10)
    survival = jf.CreditCurve(cox, exact.posterior, exposure=0.8).survival([1.3])[0, 0]
    close(transform_of(model, result.posterior, 1.3, 0.8), survival, 1e-4)


def test_the_integral_has_the_tails_of_all_paths_of_the_regimes():
    values, _, matrix = CHAINS["markov"]()
    paths = np.array(list(itertools.product([0, 1], repeat=12)))
    chances = matrix[0, paths[:, 0]] * matrix[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    totals = PERIOD * values[paths].sum(axis=1)
    today = jf.StateProbabilities(np.zeros(()), np.array([1.0, 0.0]), values)
    found, probabilities = model_of("markov").integrated_frailty(today, 6.0)
    for limit in np.unique(totals.round(9))[:-1] + 1e-3:
        close(probabilities[found > limit].sum(), chances[totals > limit].sum(), 1e-12, 1e-8)


@SLOW
def test_many_defaults_in_a_period_take_no_more_points():
    steps = np.repeat(np.arange(4), 50_000)
    failed = np.tile(np.arange(50_000), 4) < np.array([300, 9000, 40, 2000])[steps]
    model = jf.PanelHazards(-4.0, None, "ou", kappa=0.5, sd=1.0)
    result = jf.filter(model, jf.Panel.from_periods(steps, failed))
    values, law, matrix = reference.ou_chain(0.5, 1.0, 1.0, 3001, 6.0)
    total, rates = 0.0, np.exp(-4.0) * values
    for defaults in np.bincount(steps, failed):
        logs = defaults * np.log(-np.expm1(-rates)) - (50_000 - defaults) * rates
        law = law * np.exp(logs - logs.max())
        total, law = total + logs.max() + np.log(law.sum()), law / law.sum() @ matrix
    assert result.posterior.values.shape == (1, 49)
    close(result.log_likelihood[0], total, 1e-8)


@SLOW
def test_a_slow_frailty_is_refined_and_a_prior_carries_the_filter_on():
    model = model_of("ou", kappa=0.02)
    total = reference.by_period(reference.ou_chain(0.02, 0.8, PERIOD), STEPS, FAILED, HAZARDS / 2)[
        0
    ]
    early, late = jf.filter(model, PANEL.until(5.0)), STEPS >= 4
    assert early.posterior.values.shape[-1] > 49
    rest = jf.Panel.from_periods(3 + STEPS[late] / 2, FAILED[late], FEATURES[late], period=PERIOD)
    later = jf.filter(model, rest, prior=early.posterior)
    close(early.log_likelihood[0] + later.log_likelihood[0], total, 1e-9)
    assert jax.jit(lambda: jf.filter(model, PANEL).status)()[0] == jf.Status.COARSE


@pytest.mark.parametrize("frailty", ["ou", "cir", "markov"])
def test_simulated_frailties_have_their_moments(frailty):
    drawn = jf.simulate(model_of(frailty), jax.random.key(0), end=1.0, paths=2000, exposure=1)
    (values, law, matrix), z = CHAINS[frailty](), drawn.hidden.values
    failed = drawn.observations.defaults[:, 1]
    hazards = np.exp(-1.5 + drawn.observations.features[:, :, 32] @ [0.5, -0.3]) * z[:, 1] * PERIOD
    zeros = z[:, 0] - law @ values, z.prod(axis=1) - law * values @ matrix @ values
    for zero in (*zeros, failed + np.expm1(-hazards)):
        assert abs(zero.mean()) < 4 * zero.std() / len(zero) ** 0.5


@given(st.floats(3.5, 7.0))
def test_until_is_the_panel_of_the_periods_that_have_ended(time):
    kept, early = time + 5e-7 >= 3 + PERIOD * (STEPS + 1), PANEL.until(time)
    assert jax.tree.map(np.shape, early) == jax.tree.map(np.shape, PANEL)
    other = np.where(kept[:, None], FEATURES, 7.0), np.where(kept, FAILED, FAILED[::-1])
    changed = jf.Panel.from_periods(3 + PERIOD * STEPS, other[1], other[0], period=PERIOD)
    for name in ("times", "gaps", "at_risk", "defaults", "features", "obligors", "failed"):
        close(getattr(changed.until(time), name), getattr(early, name), 0)
    rates = HAZARDS[kept] * PERIOD
    exact = np.where(FAILED[kept], np.log(-np.expm1(-rates)), -rates).sum()
    close(jf.log_likelihood(model_of("none"), early)[0], exact, 1e-11)


@given(st.floats(0.3, 4.0) | st.sampled_from(STOPS.tolist()))
def test_until_cuts_spells_short(time):
    early, hazards = SPELLS.until(time), HAZARDS[:40]
    exposure = np.maximum(np.minimum(STOPS, time) - STARTS, 0)
    exact = np.log(hazards[STRUCK & (time >= STOPS)]).sum() - hazards @ exposure
    close(jf.log_likelihood(model_of("none", dated=True), early)[0], exact, 1e-11)
    assert early.counts[0] == (time > STARTS).sum()
    if time < STOPS.max():
        alive = np.flatnonzero((time >= STARTS) & (time < STOPS))
        book = SPELLS.book(time)
        close(book.rows, alive, 0)
        close(book.default_times, np.where(STRUCK, STOPS, np.inf)[alive], 0)
        survivors = (time > STARTS) & np.where(STRUCK, time < STOPS, time <= STOPS)
        close(early.book().rows, np.flatnonzero(survivors), 0)


def test_the_book_has_what_was_known_then():
    rows = {"times": [0, 1, 2, 0, 1, 1, 2], "defaults": [0, 0, 1, 0, 1, 0, 0]}
    more = {"obligors": [0, 0, 0, 1, 1, 2, 2], "amounts": 10.0 * np.arange(7)}
    panel = jf.Panel.from_periods(**rows, features=np.arange(7.0), **more)
    book = panel.book(1.0)
    assert [x.tolist() for x in book] == [[0, 1, 2], [[1], [4], [5]], [10, 40, 50], [3, 2, np.inf]]
    assert [x.tolist() for x in panel.book()] == [[2], [[6]], [60], [np.inf]]
    close(model_of("none").relative_hazards(FEATURES), HAZARDS, 1e-14)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jf.Panel.from_periods([0, 1.5], [0, 1]), "not whole periods"),
        (lambda: jf.Panel.from_periods([0, 1], [0, 2]), "index 1: defaults must be 0 or 1"),
        (lambda: jf.Panel.from_periods([0, 1], [0, 1], [1, np.nan]), "feature 0 must be finite"),
        (lambda: jf.Panel.from_periods([0, 1], [0, 1], obligors=["a", "b"]), "obligors must"),
        (lambda: jf.Panel.from_spells([0, 1], [1, 1], [0, 1]), "stop must be after"),
        (lambda: jf.PanelHazards(0.0, None, "gamma"), "one of none, ou, cir, markov"),
        (lambda: jf.PanelHazards(0.0, None, "ou", kappa=1.0), "takes kappa and sd"),
        (lambda: jf.filter(model_of("none", period=1.0), PANEL), "period=1, but the data's is 0.5"),
        (lambda: jf.filter(model_of("none"), SPELLS), "needs dated=True"),
        (lambda: jf.filter(replace(model_of("none"), coefficients=None), PANEL), "0 features"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(jf.InputError, match=message):
        build()
