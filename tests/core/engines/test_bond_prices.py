"""Bridges seen through a bond's prices."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jfilter as jf
from jfilter.contract import Contract
from jfilter.core.arrays import replace
from jfilter.engines import grid_errors
from jfilter.engines.bridge import half_line, inversion
from jfilter.engines.bridge.bond import Bond
from jfilter.engines.bridge.evidence import DAY
from tests.helpers import close, frequency_matches, within_sampling_error
from tests.references import bonds

MATURITY, THRESHOLD = 360 * DAY, 60 * DAY
TIMES = DAY * np.array([0, 30, 60, 96, 120, 150])
CHANCES = np.array([0.3, 0.42, 0.6, 0.5, 0.75, 0.85])
SCALES = 100 * np.exp(-0.03 * (MATURITY - TIMES))
PRICES = SCALES * (1 - 0.6 * CHANCES)
CURVE = ((0.25, 0.01), (0.6, 0.04))
# The distance to the band at time zero, the window's end, and whether that is a default.
CASES = [
    (0.3, 150, False),
    (0.3, 200, False),
    (0.3, 180, True),
    (-0.1, 150, False),
    (1.5, 150, False),
    (1.5, 151, True),
]


def clrb(edge=-0.3, **more):
    terms = {"threshold": THRESHOLD, "default_probability": 0.5, "maturity": MATURITY}
    terms |= {"band": [None, edge], "price_rate": 0.03, "face": 100}
    return jf.BrownianCLRB(more.pop("volatility", 1.0), **terms | more)


def quotes(day=150, default=False):
    events = jf.Events.from_times([[day * DAY] * default], end=day * DAY)
    return jf.Signals.from_samples([TIMES], [PRICES], events=events).padded(8)


@pytest.fixture(scope="module")
def filtered():
    """Under `jit`, so that the last case is not refined in vain."""
    data = jf.concatenate([quotes(*case[1:]) for case in CASES])
    model = clrb(band=np.array([[-np.inf, -case[0]] for case in CASES]))
    return model, data, jax.device_get(jax.jit(jf.filter)(model, data))


@pytest.mark.parametrize("rate", [0.03, CURVE])
def test_a_bridges_prices_have_the_density_of_its_information(rate):
    curve = jf.DiscountCurve(*zip(*(CURVE if rate is CURVE else [(1, rate)]), strict=True))
    model = jf.BrownianInformation.for_prices(quotes(), maturity=MATURITY, face=100, rate=rate)

    def discount(time):
        return float(curve.factor(MATURITY) / curve.factor(time))

    expected = bonds.bridge(TIMES, PRICES, model.sigma, MATURITY, 40, 100, discount)
    close(jf.log_likelihood(model, quotes()), expected, 1e-7)


@pytest.mark.parametrize("case", range(5))
def test_a_clrbs_prices_have_the_density_of_a_fine_random_walk(filtered, case):
    (distance, day, default), result = CASES[case], filtered[2]
    ending = {"default": ((day - 1) * DAY, day * DAY)} if default else {"end": day * DAY}
    value, path = bonds.compound(TIMES, CHANCES, distance, THRESHOLD, MATURITY, DAY, **ending)
    # The walk's own error is what halving its step changes: 0.02 near the band, 2e-4 far from it.
    slack = 2e-4 if distance > 1 else 0.025
    assert result.status[case] == 0
    expected = value - np.log(0.6 * SCALES[1:]).sum()
    close(result.log_likelihood[case], expected, slack + result.error[case])
    close(result.posterior.position[case], path[-1] - distance, slack / 5 + 1e-4)


def test_the_posterior_is_the_last_price_or_the_default(filtered):
    posterior = filtered[2].posterior
    close(posterior.default_probability[:5], [0.85, 0.85, 1, 0.85, 0.85], 1e-9)
    close(posterior.survival[:5], [1, 1, 0, 1, 1])


def test_a_default_that_the_prices_rule_out_has_no_likelihood(filtered):
    """Far from the band there is no time to gain the threshold."""
    assert filtered[2].status[5] != 0 or filtered[2].log_likelihood[5] < -35


def test_the_curve_gives_the_last_price_back(filtered):
    law = jax.tree.map(lambda x: x[np.array([0, 2, 3])], filtered[2].posterior)
    law = replace(law, time=law.observed)
    model = clrb(band=np.array([[-np.inf, -CASES[i][0]] for i in (0, 2, 3)]))
    alive = jf.CreditCurve(model, law).survival(np.array([30, 210]) * DAY)
    close(alive[:, 1], [0.15, 0, 0.15], 1e-6)
    # The same first prices, with and without 50 more days of survival.
    later = np.exp(np.diff(filtered[2].log_likelihood[:2]))
    close(jf.CreditCurve(model, law).survival(np.array([50, 210]) * DAY)[0, 0], later, 1e-3)


def test_prices_show_neither_the_scale_nor_the_prior(filtered):
    model, data, result = filtered
    other = replace(model, volatility=np.array(3.0), band=3 * model.band)
    other = replace(other, default_probability=np.array(0.1))
    close(jax.jit(jf.filter)(other, data).log_likelihood[:5], result.log_likelihood[:5], 1e-8)
    assert set(model.engine.unidentified(data)) == {"volatility", "default_probability"}


def test_a_default_is_refined_only_until_it_is_within_tolerance():
    data = jf.concatenate([quotes(180), quotes(180, True)])
    alive, defaulted = clrb().engine.target(data)
    assert alive < 0.01
    assert defaulted == grid_errors.allowed(data)[1]


def test_the_likelihood_can_be_traced_with_its_model_and_data_closed_over():
    engine, data = clrb().broadcast(1).engine, quotes()
    assert jax.eval_shape(lambda: engine.log_likelihood(data)).log_likelihood.shape == (1,)


def test_the_recursions_shorter_quadrature_loses_nothing():
    shares = np.geomspace(1e-5, 0.5, 30)
    depths = np.geomspace(1e-3, 8, 30)
    start, amount = (x.ravel() for x in np.meshgrid([*depths, *-depths], [*shares, *(1 - shares)]))
    found = jax.jit(jax.vmap(lambda x, a: inversion._tails(x, 1.0, a)))(start, amount)
    exact = jax.jit(jax.vmap(lambda x, a: half_line.tails(x, a, 100)))(start, amount)
    np.testing.assert_allclose(found, exact, rtol=1e-9, atol=1e-250)


@given(st.floats(0, 0.98), st.floats(0.001, 0.999), st.floats(0.3, 3))
def test_a_bond_discounts_as_its_curve_does(share, chance, maturity):
    bond, times = Bond.of(maturity, 100, 0.4, CURVE), np.array([share * maturity])
    curve = jf.DiscountCurve(*zip(*CURVE, strict=True))
    close(bond.exponent(times), curve.exponent(maturity) - curve.exponent(times))
    close(bond.chance(times, bond.price(times, chance)), chance)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: clrb(band=[-1, -0.3]), "only for a half-line"),
        (lambda: clrb(price_rate=None), "give a price_rate"),
        (lambda: clrb(price_rate=3), "must be a fraction"),
        (lambda: clrb(recovery=1.0), "below 1"),
        (lambda: clrb(recovery=0.52).check(quotes()), r"index 5: .* `recovery` below 0\.4[89]"),
        (lambda: clrb(face=80).check(quotes()), "index 0: .* risk-free"),
        (lambda: clrb().check(quotes(150, True)), "index 5: a price at or after the default"),
        (lambda: clrb().check(quotes(400, True)), "by the maturity"),
        (
            lambda: jf.filter(clrb(), jf.Signals.from_samples([0.1], [70], initial=75)),
            "all the earlier ones",
        ),
    ],
)
def test_what_cannot_be_priced_is_refused(build, message):
    with pytest.raises(jf.InputError, match=message):
        build()


@pytest.mark.slow
def test_simulated_prices_are_fair_and_their_likelihood_keeps_the_contract():
    """Over a band that is open above, which mirrors the usual one."""
    model = clrb(band=[0.5, None], default_probability=0.3, points=256)
    dates = DAY * np.array([30, 60, 100, 140])
    data, truth = jf.simulate(model, jax.random.key(1), end=160 * DAY, paths=300, at=dates)
    frequency_matches(truth.outcome[:, 1] >= THRESHOLD, 0.3)
    within_sampling_error(model.engine.bond.chance(dates[0], data.values[:, 0, 0]), 0.3)
    contract = Contract(model, data, ["volatility"])
    contract.check_gradient()
    contract.check_scores()
