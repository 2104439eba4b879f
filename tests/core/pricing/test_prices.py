import jax
import mpmath
import numpy as np
import pytest
import QuantLib as ql
from scipy import integrate, stats

import jfilter as jf
from tests.helpers import close, frequency_matches, within_sampling_error
from tests.references import cir

NOW = jf.Events.from_times([], end=0.0)
SEEN = jf.Events.from_times([0.5, 1.0], end=2.0, exposure=20.0)
CIR = jf.CoxCIR(0.3, 0.04, 0.25)
REGIMES = jf.MarkovPoisson([[-0.2, 0.2], [0.6, -0.6]], [0.01, 0.15])
DISCOUNT = jf.DiscountCurve([0.8, 3.1, 10.0], [0.01, 0.03, 0.025])


def curve_of(model, events=SEEN, **terms):
    return jf.CreditCurve(model, jf.filter(model, events).posterior, **terms)


def flat(hazard):
    return curve_of(jf.MarkovPoisson([[0.0]], [hazard]), NOW)


@pytest.mark.parametrize("hazard", [1e-4, 0.02, 3.0, 500.0])
def test_closed_forms_on_a_flat_hazard(hazard):
    curve, both, dates = flat(hazard), hazard + 0.03, np.arange(1, 21) / 4
    at_default = hazard / both * -np.expm1(-5 * both)
    coupons = np.exp(-both * dates).sum() / 4
    accrued = hazard * (1 - np.exp(-both / 4) * (1 + both / 4)) / both**2
    legs = jf.cds_legs(curve, 5.0, 0.03)
    close(legs.protection, [0.6 * at_default], 1e-13)
    close(legs.annuity, [coupons + accrued * np.exp(-both * (dates - 0.25)).sum()], 1e-13)
    close(jf.cds_legs(curve, 5.0, 0.03, accrual=False).annuity, [coupons], 1e-12)
    bond = jf.bond_price(curve, 5.0, 0.03, coupon=0.06, frequency=4, recovery=0.4)
    close(bond, [np.exp(-5 * both) + 0.06 * coupons + 0.4 * at_default], 1e-12)
    late = jf.bond_price(curve, 5.0, 0.03, frequency=4, recovery=0.4, recovery_at="maturity")
    close(late, [np.exp(-0.15) * (0.4 + 0.6 * np.exp(-5 * hazard))], 1e-13)
    close(curve.spread([0.0, 1.0]), [[hazard, hazard]], 0, 1e-10)


def test_cds_agrees_with_quantlib():
    # Actual/360 on periods of 90 days makes every period exactly a quarter of a year.
    today, days = ql.Date(5, 1, 2026), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    dates = ql.Schedule([today + 90 * i for i in range(21)])
    swap = ql.CreditDefaultSwap(
        ql.Protection.Buyer,
        1.0,
        0.01,
        dates,
        ql.Unadjusted,
        days,
        True,
        True,
        today,
        ql.FaceValueClaim(),
        days,
        False,
    )
    hazard = ql.DefaultProbabilityTermStructureHandle(
        ql.FlatHazardRate(today, ql.makeQuoteHandle(0.02), days)
    )
    rates = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, days))
    values = []
    for step in (1, 2):  # its integrals are of first order in the step, so extrapolate
        swap.setPricingEngine(ql.IntegralCdsEngine(ql.Period(step, ql.Days), hazard, 0.4, rates))
        values.append(np.array([swap.defaultLegNPV(), -swap.couponLegNPV() / 0.01]))
    legs = jf.cds_legs(flat(0.02), 5.0, 0.03)
    close([legs.protection[0], legs.annuity[0]], 2 * values[0] - values[1], 0, 1e-7)


@pytest.mark.parametrize("model", [CIR, REGIMES], ids=["cir", "markov"])
def test_legs_match_direct_integration_on_a_curve(model):
    curve, times = curve_of(model), np.linspace(0, 4.6, 9201)
    middle = (times[1:] + times[:-1]) / 2
    alive = np.asarray(curve.survival(times)[0])
    factors = np.exp(-np.interp(middle, [0, 0.8, 3.1, 10], [0, 0.008, 0.093, 0.25]))
    dates = 4.6 - np.arange(19)[::-1] / 4
    accrued = middle - np.append(0, dates)[np.searchsorted(dates, middle)]
    paid = np.diff(dates, prepend=0) * np.interp(dates, times, alive) @ DISCOUNT.factor(dates)
    legs = jf.cds_legs(curve, [1.0, 4.6], DISCOUNT)
    close(legs.protection[0, 1], -0.6 * factors @ np.diff(alive), 1e-8)
    close(legs.annuity[0, 1], paid - (factors * accrued) @ np.diff(alive), 1e-8)
    hazards = np.asarray(curve.hazard(times[::40])[0])
    close(hazards[0], curve.posterior.mean[0])
    close(integrate.simpson(hazards, x=times[::40]), -np.log(alive[-1]), 1e-9)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: jf.CoxCIR(0.3, x, 0.25),
        lambda x: jf.MarkovPoisson(REGIMES.generator, x * np.array([1, 4])),
    ],
    ids=["cir", "markov"],
)
def test_sensitivities_go_through_the_filter_and_the_rate(build):
    @jax.jit
    def upfront(x):
        return jf.cds_legs(curve_of(build(x[0])), 3.0, x[1]).value(0.01)[0]

    at = np.array([0.04, 0.03])
    expected = [(upfront(at + step) - upfront(at - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    close(jax.grad(upfront)(at), expected, 1e-7)


@pytest.mark.parametrize("model", [CIR, REGIMES], ids=["cir", "markov"])
def test_the_spread_jumps_as_the_filter_does_at_a_default(model):
    later = jf.Events.from_times([0.5, 1.0, 2.0], end=2.0, exposure=20.0)
    jump = curve_of(model).spread_jump([1.0, 5.0])
    close(jump, curve_of(model, later).spread([1.0, 5.0]) - curve_of(model).spread([1.0, 5.0]))
    assert (jump > 0).all()


def test_a_large_cir_pool_matches_the_alternating_sum_at_high_precision():
    kappa, theta, sigma, names = 0.1, 0.02, 0.5, 60
    model = jf.CoxCIR(kappa, theta, sigma)
    with mpmath.workdps(80):
        k, m, s = map(mpmath.mpf, (kappa, theta, sigma))

        def quiet(y):
            g, rate = mpmath.sqrt(k**2 + 2 * s**2 * y), 2 * k / s**2
            bend = mpmath.cosh(2.5 * g) + (k + 2 * y / rate) / g * mpmath.sinh(2.5 * g)
            return (mpmath.exp(2.5 * k) / bend) ** (rate * m)

        close(
            float(quiet(3)), np.exp(cir.transform_filter([(5, 3, False)], kappa, theta, sigma)[0])
        )
        terms = [quiet(y) for y in range(names + 1)]
        expected = [
            float(
                mpmath.binomial(names, n)
                * sum(
                    (-1) ** j * mpmath.binomial(n, j) * terms[names - n + j] for j in range(n + 1)
                )
            )
            for n in range(names + 1)
        ]
    close(
        jf.default_distribution(model, jf.filter(model, NOW).posterior, names, 5.0)[0],
        expected,
        1e-11,
    )


@pytest.mark.parametrize(
    "model", [jf.MarkovPoisson([[0.0]], [0.1]), jf.CoxCIR(1.0, 0.1, 1e-7)], ids=["markov", "cir"]
)
def test_a_known_intensity_gives_binomial_defaults_and_tranches(model):
    law = jf.default_distribution(model, jf.filter(model, NOW).posterior, 125, 2.0)
    expected = stats.binom.pmf(np.arange(126), 125, -np.expm1(-0.2))
    close(law[0], expected, 1e-11)
    losses = np.clip(0.6 * np.arange(126) / 125 - 0.07, 0, 0.08) / 0.08
    close(jf.tranche_loss(law, 0.07, 0.15), [expected @ losses])


def test_contagious_pools_match_simulation():
    model, names = jf.InfectiousDefaults([0.5], [[0.02, 0.05], [0.2, 0.3]], [0.6, 0.2]), [5, 3]
    today = jf.filter(model, jf.Events.from_times([], end=0, marks=[], types=2)).posterior
    events = jf.simulate(
        model, jax.random.key(0), end=4, paths=4000, exposure=jf.Pool(names), at=[4]
    )[0]
    law = jf.default_distribution(model, today, names, 4.0)[0]
    close(law.sum(), 1.0)
    for count in range(6):
        frequency_matches(events.counts == count, law[count])
    curve = jf.CreditCurve(model, today, grade=0, pool=names)
    within_sampling_error(1 - (events.marks == 0).sum(axis=1) / 5, curve.survival(4.0)[0])
    close(curve.spread_jump(0.0), [0.6 * 0.18])
    with pytest.raises(jf.InputError, match="give the `pool`"):
        jf.CreditCurve(model, today, grade=0)


def test_curves_along_a_trajectory_with_parameters_by_series():
    model = jf.CoxCIR(0.3, [0.04, 0.08], 0.25)
    events = jf.concatenate([SEEN, SEEN])
    path = jf.filter(model, events, at=[1.0, 1.5, 2.0]).posterior
    values = jf.CreditCurve(model, path).survival([1.0, 5.0])
    assert values.shape == (2, 3, 2)
    close(values[1, 2], curve_of(jf.CoxCIR(0.3, 0.08, 0.25)).survival([1.0, 5.0])[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.survival(-1.0), "horizons must be finite and not negative"),
        (lambda c: jf.cds_legs(c, 0.0), "maturities"),
        (lambda c: jf.cds_legs(c, 5.0, recovery=40), "recovery must be one number from 0 to 1"),
        (lambda c: jf.bond_price(c, 5.0, recovery_at="never"), "recovery_at"),
        (lambda c: jf.DiscountCurve([2, 1], [0, 0]), "increasing"),
        (lambda c: jf.default_distribution(c.model, c.posterior, 5000, 1.0), "1000 names"),
        (lambda c: jf.tranche_loss(np.ones(1), 0.2, 0.1), "above the attachment"),
    ],
)
def test_bad_terms_are_named(call, message):
    with pytest.raises(jf.InputError, match=message):
        call(flat(0.02))
