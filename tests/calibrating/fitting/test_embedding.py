"""Generators of transition matrices. The figures are made up, but for the published file."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, special

import calibration
import jfilter as jf
from calibration.data.matrices import Matrices
from tests.helpers import close

# A reaches default through B, yet never defaults within the year: no generator does that.
AWKWARD = pd.DataFrame([[88, 8, 0], [10, 70, 10]], ["A", "B"], ["A", "B", "D"])


def generator_of(rates):
    moves = np.array([[0, *rates[:2]], [rates[2], 0, rates[3]], [0, 0, 0]])
    return moves - np.diag(moves.sum(axis=1))


@given(st.lists(st.floats(0.005, 0.5), min_size=4, max_size=4), st.sampled_from([[0.5], [1, 3]]))
def test_an_exact_generator_is_recovered(rates, horizons):
    truth = generator_of(rates)
    shares = np.array([linalg.expm(truth * t)[:2] for t in horizons])
    matrices = Matrices("", ("A", "B"), np.array(horizons), shares, 0 * shares[..., 0], [], [])
    found = calibration.find_generator(matrices)
    assert found.method == ("logarithm" if len(horizons) == 1 else "likelihood")
    close(found.generator, truth, 1e-5)


def test_em_reaches_the_optimum_of_a_general_optimiser_and_beats_the_adjustments():
    def loss(generator):
        return special.rel_entr(found.published[0], linalg.expm(generator)).sum()

    found = calibration.find_generator(AWKWARD)
    search = {"bounds": [(0, 1)] * 4, "method": "SLSQP", "tol": 1e-14}
    best = optimize.minimize(lambda x: loss(generator_of(x)), [0.1] * 4, **search)
    close(found.generator, generator_of(best.x), 1e-5)
    logarithm = linalg.logm(found.published[0])[0]
    assert logarithm[2] < 0
    shrunk = logarithm[1] * (1 + logarithm[2] / (logarithm[1] - logarithm[0]))
    for method, rate in (("diagonal", logarithm[1]), ("weighted", shrunk)):
        other = calibration.find_generator(AWKWARD, method=method).generator
        close(other[0], [-rate, rate, 0])
        assert loss(other) > loss(found.generator)


@pytest.mark.parametrize(
    ("rule", "row"),
    [
        ("proportional", [1 / 9, 7 / 9, 1 / 9]),
        ("stay", [0.1, 0.8, 0.1]),
        ("downgrade", [0.1, 0.7, 0.2]),
    ],
)
def test_withdrawn_ratings(rule, row):
    close(calibration.find_generator(AWKWARD, withdrawn=rule).published[0, 1], row)


def test_bad_options_are_named():
    for options in ({"method": "best"}, {"withdrawn": "drop"}, {"only": "2Y"}):
        with pytest.raises(jf.InputError, match=f"`{next(iter(options))}` must be one of"):
            calibration.find_generator(AWKWARD, **options)


def test_the_published_matrix(real_data):
    found = calibration.find_generator(real_data("sp_2017.csv"))
    assert (len(found.grades), found.horizons.tolist(), found.warnings) == (18, [1], [])
    close(found.published[0, -2, -1], 26.78 / 84.61)
    assert abs(linalg.expm(found.generator) - found.published[0]).max() < 3e-4


def test_the_command_gives_something_to_price_and_to_fit_from(command):
    AWKWARD.to_csv("m.csv")
    words = "--model", "factor-ratings", "--states", 2, "--out", "g", "--json"
    found = command("generator", "m.csv", *words)["embedding"]
    curve = command("price", "g", "--grade", "B", "--maturities", "1", "--json")["curves"][0]
    close(1 - curve["survival"][0], found["implied"][0][1][2])
    # The one default is from A, which the generator itself rules out.
    rows = "id,time,rating\n1,0,A\n2,0,B\n3,0,B\n1,1,D\n2,2,A\n"
    words = "inspect", "factor-ratings", "-", "--params", "g/start.json", "--end", 3
    assert "Grades: A, B, D" in command(*words, stdin=rows).stdout
    start = calibration.find_generator(AWKWARD).start("factor-ratings", 2)
    histories = jf.RatingHistories.from_rows([1, 1], [0, 1], ["A", "D"], scale="ABD", end=3)
    assert np.isfinite(jf.log_likelihood(start, histories)).all()
