"""`NoisyAssets` with coefficients and a barrier that depend on time."""

import jax
import numpy as np
import pytest

import jfilter as jf
from jfilter.contract import check_contract
from jfilter.core.arrays import replace
from tests.helpers import close, frequency_matches
from tests.references import structural as reference
from tests.references.equity import stepping_filter

# The barrier steps up at a report's date, and down between two reports.
LATER = {"later_drift": [-0.1, 0.1], "later_volatility": [0.4, 0.2], "later_barrier": [85.0, 75.0]}
MODEL = jf.NoisyAssets(0.03, 0.25, 70.0, 0.1, 100.0, breaks=(0.3, 0.8), **LATER)
FIRST, SECOND, THIRD = (0.03, 0.25, 70.0), (-0.1, 0.4, 85.0), (0.1, 0.2, 75.0)
TIMES, REPORTS = [0.1 + 0.2, 0.6, 1.0], np.log([90.0, 95.0, 88.0])
PIECES = [
    (0.3, *FIRST, REPORTS[0]),
    (0.3, *SECOND, REPORTS[1]),
    (0.2, *SECOND, np.nan),
    (0.2, *THIRD, REPORTS[2]),
    (0.0, *THIRD, np.nan),
]
AT = np.array([TIMES[0], 0.6, 0.8, 1.0])


def firm(times=TIMES, reports=REPORTS, end=1.0, default=None, start=0.0):
    events = jf.Events.from_times([[] if default is None else [default]], start=start, end=end)
    return jf.Signals.from_samples(times, reports, events=events).padded(6)


def test_changing_coefficients_match_a_dense_grid():
    total, means, _, _ = stepping_filter(100.0, PIECES, 0.1, 600.0)
    result = jf.filter(MODEL, firm(), at=AT)
    close(result.log_likelihood, total, 1e-8)
    close(result.posterior.mean[0], means - np.log([85, 85, 75, 75]), 1e-8)


def test_curves_cross_the_breaks_from_any_date():
    """The first posterior is at the very time of a step up, and the third of a step down."""
    horizons = np.array([0.0, 0.01, 0.2, 0.5, 0.51, 5.0])
    curve = jf.CreditCurve(MODEL, jf.filter(MODEL, firm(), at=AT).posterior)
    found = curve.survival(horizons)[0]
    for i, now in enumerate(AT):
        _, _, logs, masses = stepping_filter(100.0, PIECES[: i + 2], 0.1, 600.0)
        for horizon, value in zip(horizons[1:], found[i, 1:], strict=True):
            early = np.clip(round(0.8 - now, 9), 0, horizon)
            pieces = [x for x in ((early, *SECOND), (horizon - early, *THIRD)) if x[0] > 0]
            close(value, masses @ reference.piecewise_survival(np.exp(logs), pieces), 1e-8)
    close(found[:, 0], 1, 1e-14)


@pytest.mark.parametrize("default", [0.3, 0.45])
def test_a_default_at_a_step_has_a_probability_and_after_it_a_density(default):
    _, _, logs, masses = stepping_filter(100.0, [(0.3, *FIRST, np.nan), PIECES[1]], 0.1, 600.0)
    start, drift = np.log(100 / 70), 0.03 - 0.25**2 / 2
    above = reference.survival(start, drift, 0.25, 0.3, np.log(85 / 70))
    caught = reference.survival(start, drift, 0.25, 0.3) - above
    flux = above * masses @ reference.default_density(logs - np.log(85), -0.18, 0.4, 0.15)
    result = jf.filter(MODEL, firm([], [], default=default), at=AT)
    close(result.log_likelihood, np.log(caught if default == 0.3 else flux), 1e-8)


def test_simulated_defaults_follow_yangs_curve():
    data = jf.simulate(MODEL, jax.random.key(0), end=1.0, at=[0.5, 1.0], paths=2500).observations
    times = np.where(data.marks >= 0, data.times, np.inf).min(axis=1)
    known = jf.BlackCox(100.0, [70, 85, 75], [0.03, -0.1, 0.1], [0.25, 0.4, 0.2], (0.3, 0.8))
    horizons = np.array([0.3 - 1e-9, 0.3, 0.4, 0.8, 1.0])
    for horizon, alive in zip(horizons, known.survival(horizons), strict=True):
        frequency_matches(times > horizon, alive)


def test_an_exponential_barrier_has_the_closed_form():
    model = jf.NoisyAssets(0.03, 0.25, 70.0, 0.1, 100.0, barrier_growth=0.08)
    start, drift = np.log(100 / 70) - 0.08, 0.03 - 0.08 - 0.25**2 / 2
    terms = start, drift, 0.25, 2.0, np.log(105 / 70) - 0.24, 0.1
    result = jf.filter(model, firm([3.0], [np.log(105)], end=3.0, start=1.0))
    close(result.log_likelihood, np.log(reference.duffie_lando(*terms)[1]), 1e-9)
    alive = jf.CreditCurve(model, result.posterior).survival(2.0)
    close(alive, reference.duffie_lando_curve(*terms, 2.0)[0], 1e-9)
    data = jf.simulate(model, jax.random.key(0), end=3.0, at=[3.0], paths=1500).observations
    bond = jf.black_cox_bond(100.0, 1.0, 70.0, 0.25, 3.0, 0.03, growth=0.08)
    frequency_matches((data.marks < 0).all(axis=1), bond.survival)
    with pytest.raises(jf.InputError, match="above the barrier"):
        jf.filter(model, firm([6.0], [5.0], end=6.0, start=5.0))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"breaks": (1.0,)}, "together"),
        ({"later_drift": [0.1]}, "together"),
        ({"breaks": (1.0, 2.0), "later_barrier": [0.9]}, "there are 2 breaks"),
        ({"breaks": (2.0, 1.0), "later_barrier": [0.9, 0.8]}, "increasing"),
    ],
)
def test_breaks_need_their_values(terms, message):
    with pytest.raises(jf.InputError, match=message):
        jf.NoisyAssets(0.0, 0.1, 1.0, 0.1, **terms)


@pytest.mark.slow
def test_online_updates_go_on_from_a_step():
    first = jf.filter(MODEL, firm([0.3], REPORTS[:1], end=0.3))
    second = jf.filter(MODEL, firm(TIMES[1:], REPORTS[1:], start=0.3), prior=first.posterior)
    total, means, _, _ = stepping_filter(100.0, PIECES, 0.1, 600.0)
    close(first.log_likelihood + second.log_likelihood, total, 1e-8)
    close(second.posterior.mean, means[-1] - np.log(75), 1e-8)


@pytest.mark.slow
def test_changing_coefficients_keep_the_contract():
    model = jf.NoisyAssets(
        0.03, 0.25, 70.0, 0.1, 100.0, breaks=(0.3, 0.8), barrier_growth=0.02, **LATER
    )
    # One firm in a hundred reaches the first barrier, and its score needs several of those.
    design = {"end": 1.2, "at": [0.3, 0.6, 1.0, 1.2], "paths": 1500}
    check_contract(replace(model, points=96, reach=9.0), **design)
