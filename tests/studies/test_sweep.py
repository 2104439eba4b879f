"""A few draws of the sweep; `python -m experiments.sweep` runs many."""

import pytest

from calibration.catalogue.registry import FORMS
from experiments.sweep.check import drawn, judge
from experiments.sweep.models import DRAWERS

# One or two of each engine. The others are slow, since each compiles its own programs.
IN_CI = {"cir", "markov", "ratings", "counts", "bridge", "local-time-clrb", "yields", "structural"}
IN_CI |= {"multi-cir", "sqrt-yields", "merton", "hawkes", "panel"}


def marks(name):
    return [pytest.mark.xdist_group(f"sweep-{name}"), *[pytest.mark.slow] * (name not in IN_CI)]


def test_every_model_is_swept():
    assert set(DRAWERS) == set(FORMS) >= IN_CI


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in DRAWERS])
@pytest.mark.sweep
def test_results_are_within_their_errors(name):
    verdicts = [judge(drawn(name, DRAWERS[name], seed)) for seed in range(2)]
    assert [(verdict.status, verdict.faults) for verdict in verdicts] == [("OK", [])] * 2
