"""A compound bridge's result is within its error, far from the usual test case."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jfilter as jf
from jfilter.core.arrays import replace
from jfilter.engines.bridge import crossing, half_line, interval
from jfilter.engines.bridge.cells import Cells, fractions, open_edges
from jfilter.numerics import incomplete
from tests.helpers import close, frequency_matches
from tests.references import occupation

S = jf.Signals.from_samples
MONTH = 30 / 365
RARE = {"maturity": 10.0, "threshold": MONTH, "default_probability": 0.001}
BELOW = jf.BrownianCLRB(1.0, band=[None, -3.0], **RARE)
BAND = jf.BrownianCLRB(1.0, band=[-3.5, -3.0], **RARE)
TIMES = np.arange(1, 501) / 250
WALK = np.random.default_rng(4).standard_normal(500).cumsum() / 250**0.5
VALUES = WALK + (-3.05 - WALK[-1]) * TIMES / 2
PATH = S(TIMES, VALUES)


def test_a_threshold_of_a_month_in_ten_years():
    spent = occupation.bridged(np.random.default_rng(0), TIMES, VALUES, [-99, -3], 50_000)
    chances = occupation.half_line_tail(-0.05, 8.0, MONTH - spent)
    free, noise = occupation.half_line_tail(3.0, 10.0, MONTH), chances.std() / len(spent) ** 0.5
    low, high = (occupation.posterior(0.001, free, chances.mean() + x * noise) for x in (-4, 4))
    result = jf.filter(BELOW, PATH)
    chance, error = result.posterior.default_probability[0], result.error[0]
    assert low - error < chance < high + error
    assert high - low < 0.01
    assert error < 0.002

    defaulted = result.posterior.default_probability * (spent >= MONTH).mean() / chances.mean()
    close(result.posterior.survival, 1 - defaulted, 0.02)


@pytest.mark.slow
def test_a_finite_band_with_that_threshold():
    rng, band, paths = np.random.default_rng(0), [-3.5, -3.0], 40_000
    values = VALUES + 0.3 * TIMES / 2  # it ends near the band, having hardly been in it
    needed = MONTH - occupation.bridged(rng, TIMES, values, band, paths)
    now, free = (
        occupation.default_times(rng, start, band, amounts, MONTH / 100, left) <= left
        for start, amounts, left in ((values[-1], needed, 8), (0, np.full(paths, MONTH), 10))
    )
    result = jf.filter(BAND, S(TIMES, values))
    expected = occupation.posterior(0.001, free.mean(), now.mean())
    close(result.posterior.default_probability, [expected], 0, 0.05)
    assert result.error[0] < 0.002


def test_a_name_that_has_defaulted_has_no_survival():
    model = replace(BELOW, threshold=np.array(0.25))
    law = jf.filter(model, S([1.0, 2.0], [-4.0, -5.0]).padded(PATH.steps)).posterior
    curve, horizons = jf.CreditCurve(model, law), [0.0, 0.01, 1.0, 8.0]
    close(law.survival, [0.0], 1e-9)
    close(curve.survival(horizons), np.zeros((1, 4)), 0)


@pytest.mark.parametrize("start", [-1e-9, 1e-9])
def test_the_laws_have_no_kink_at_the_edge(start):
    middles = Cells(jnp.asarray(fractions(256, float)[0]), None).middles

    def slope(law):
        return jax.jit(jax.grad(lambda x: law(x) @ middles))(start)

    def pinned(t):  # the slope of the chance that the bridge is inside at the time t
        return -stats.norm.pdf(0.5 * t, 0, (t * (1 - t)) ** 0.5) * (1 - t)

    def free(x):
        return Cells.from_tails(1.0, half_line.free_above(x, jnp.array(1.0), 256)).masses

    def bridged(x):
        above = half_line.pinned_above(x, jnp.array(0.5), jnp.array(1.0), 256)
        return Cells.from_tails(1.0, above).masses

    expected = integrate.quad(pinned, 0, 1)[0]
    close(slope(bridged), expected, 1e-4)
    close(slope(free), -((2 / np.pi) ** 0.5), 1e-4)


@pytest.mark.parametrize(("start", "end"), [(-0.3, 0.2), (0.1, 0.4), (-3.0, 5.0)])
def test_a_pinned_band_matches_simulated_bridges(start, end):
    law = jax.jit(interval.pinned_above, static_argnums=(4, 5))
    above = law(*map(jnp.array, (start, end, 0.5, 1.0)), 12, 128)
    band, rng = [-start, 0.5 - start], np.random.default_rng(0)
    spent = occupation.bridged(rng, [1.0], [end - start], band, 2000, 2000)
    for edge in (2, 3, 6):
        frequency_matches(spent > open_edges(12, float)[edge], np.clip(above[edge], 1e-9, 1))


def test_a_free_band_matches_simulation_and_the_half_line():
    tails = jax.jit(interval.tails, static_argnums=3)
    rng = np.random.default_rng(0)
    for start, width, amount in ((-0.3, 0.5, 0.2), (0.02, 0.05, 0.03), (1.0, 0.4, 0.1)):
        needed = np.full(2000, amount)
        times = occupation.default_times(rng, start, [0, width], needed, amount / 1000, 1)
        frequency_matches(times <= 1, tails(*map(jnp.array, (start, width, amount)), 12)[0])
    for distance in (-0.5, 0.3, 4.0):
        wide = tails(*map(jnp.array, (-distance, 60.0, 0.3)), 12)[0]
        close(wide, occupation.half_line_tail(distance, 1.0, 0.3), 0, 1e-8)


def test_incomplete_functions_and_their_curvature_in_the_shape():
    rng = np.random.default_rng(0)
    a, b = 10 ** rng.uniform(-4, 2.5, (2, 200))
    x, y = rng.gamma(a + 1), rng.beta(a + 1, b + 1)
    close(jax.jit(incomplete.gamma, static_argnums=2)(a, x, 48)[0], special.gammainc(a, x), 1e-11)
    close(jax.jit(incomplete.beta, static_argnums=4)(a, b, y, 1 - y, 48), special.betainc(a, b, y))
    curvature = jax.jit(jax.hessian(lambda a: incomplete.gamma(a, jnp.array(2.0), 32)[0]))(1.5)
    close(curvature, np.diff(special.gammainc([1.499, 1.5, 1.501], 2), 2)[0] / 1e-6, 1e-6)


def test_a_gamma_process_through_a_band_matches_simulation():
    rng = np.random.default_rng(0)
    free = (1.5, 4.0, 6.0, 1.8), (0.01, 0.3, 1.0, 0.1), (200.0, 230.0, 260.0, 25.0)
    pinned = (0.2, 0.7, 6.0, 1.8), (0.01, 0.3, 0.05, 0.005), (0.4, 0.6, 100.0, 22.0)
    for law, cases in ((crossing.free, free), (crossing.pinned, pinned)):
        for low, high, length, amount in cases:
            logs = occupation.gamma_paths(rng, length, 1500)
            path = np.exp(logs - logs[:, -1:] * (law is crossing.pinned))
            spent = length * ((path > low) & (path < high)).mean(axis=1)
            frequency_matches(
                spent >= amount, law(*map(jnp.array, (low, high, length, amount)), 64)
            )


TERMS = {"maturity": 2.0, "threshold": 0.3, "default_probability": 0.1}
CONTAINED = {
    "brownian": (
        lambda x, far: jf.BrownianCLRB(x[0], band=[far, -x[1]], **TERMS | {"threshold": x[2]}),
        -40.0,
        [-0.1, -0.6, -0.4, 0.2],
    ),
    "gamma": (
        lambda x, far: jf.GammaCLRB(3 * x[0], 0.1, band=[x[1], far], **TERMS | {"threshold": x[2]}),
        40.0,
        [0.05, 0.2, 0.3, 0.55],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTAINED)
def test_a_wide_band_has_the_half_lines_value_and_score(name):
    build, far, values = CONTAINED[name]
    data, at = S([0.2, 0.4, 0.6, 0.8], values), np.array([0.8, 0.5, 0.3])
    at[1] += 0.1 * (name == "gamma")  # the path has yet to enter, so both edges are ahead
    (value, score), (exact, wanted) = (
        jax.jit(jax.value_and_grad(lambda x, far=far: jf.log_likelihood(build(x, far), data)[0]))(
            at
        )
        for far in (far, None)
    )
    close(value, exact, 1e-4)
    close(score, wanted, 1e-3, 1e-3)


def test_a_path_that_is_inside_throughout_defaults_on_the_dot():
    model = jf.GammaCLRB(6.0, 0.2, band=[None, 0.5], **TERMS | {"threshold": 0.25})
    result = jf.filter(model, S([0.125, 0.25], [0.1, 0.2]), at=[0.125, 0.25])
    free, now = stats.gamma.cdf([0.5, 0.4], [6 * 0.25, 6 * 0.125], scale=0.2)
    close(result.posterior.default_probability, [[occupation.posterior(0.1, free, now), 1]], 1e-9)
    close(result.posterior.survival, [[1, 0]], 1e-9)


def test_the_lattice_grows_for_the_series_that_needs_it():
    """Four years surely inside leave a past that is a few days wide, just at the threshold."""
    model = jf.BrownianCLRB(1.0, band=[None, -3.0], **RARE | {"threshold": 4.0})
    times = np.append(np.linspace(0.5, 4.5, 9), 4.51)
    times = np.sort(np.append(times, 0.51))
    sharp = np.array([-2.9, -3.1, -6, -8, -8, -8, -8, -8, -6, -3.1, -2.9])
    data = S([times] * 2, [sharp, 0 * sharp])
    result = jf.filter(model, data)
    assert result.posterior.lattice.shape[-1] > model.points
    assert result.posterior.spacing[0] < result.posterior.spacing[1]
    spent = occupation.bridged(np.random.default_rng(0), times, sharp, [-99, -3], 2000, 1000)
    chances = occupation.half_line_tail(0.1, 5.49, 4 - spent)
    law = jax.tree.map(lambda x: x[0], result.posterior)
    already = (1 - law.survival) / law.default_probability * chances.mean()
    frequency_matches(spent >= 4, already)
    # The model as it was built prices the refined posterior.
    alive = jf.CreditCurve(model, result.posterior).survival(5.49)
    law = result.posterior
    close(alive * law.survival, 1 - law.default_probability, 1e-9)

    coarse = jax.jit(jf.filter)(replace(model, points=32), data)
    assert coarse.status.tolist() == [jf.Status.COARSE, jf.Status.OK]


def test_a_lattice_saved_without_its_spacing_spans_the_maturity():
    model = jf.BrownianCLRB(1.0, band=[None, -0.2], **TERMS)
    spacing, masses = 1.2 * 2 / 512, np.eye(512)[70]
    saved = jf.OccupationLaw(*map(np.array, (0.4, 0.4, 0.1, 0.0, 0.0, 1.0, -0.2, masses)))
    needed = 0.3 - (70 * spacing - 0.2)
    free, now = occupation.half_line_tail(0.2, 2, 0.3), occupation.half_line_tail(0.3, 1.6, needed)
    close(
        jf.CreditCurve(model, saved).survival(1.6), 1 - occupation.posterior(0.1, free, now), 1e-4
    )


GIVEN = S([2.0], [[-2.9, 0.02]])


def test_claims_with_a_short_threshold():
    law = jf.filter(BELOW, GIVEN).posterior
    free, needed = occupation.half_line_tail(3.0, 10.0, MONTH), MONTH - 0.02

    def by(time):
        return occupation.half_line_tail(0.1, time, needed)

    chance = occupation.posterior(0.001, free, by(8.0))
    later = integrate.quad(lambda t: 0.05 * np.exp(-0.05 * t) * by(t), needed, 8)[0]
    lost = chance * (np.exp(-0.4) + later / by(8.0))
    close(jf.claim_price(BELOW, law, 0.05, promised=0.0, recovery=1.0), [lost], 0, 1e-3)

    def beyond(amount):  # the posterior's chance of more occupation than that
        tail = occupation.half_line_tail(0.1, 8.0, amount)
        spared = (1 - chance) * np.maximum(tail - by(8.0), 0) / (1 - by(8.0))
        return chance * np.minimum(tail / by(8.0), 1) + spared

    strikes = np.array([0.03, 1.0])
    close(jf.corridor_price(BELOW, law, strike=strikes, digital=True)[0], beyond(strikes), 1e-5)


def test_a_weight_that_the_grid_cannot_resolve_is_a_status():
    model = jf.BrownianCLRB(1.0, band=[None, -3.0], weight=lambda x, *_: 1 + x**2, **RARE)
    assert jax.jit(jf.filter)(model, GIVEN).status[0] == jf.Status.COARSE
