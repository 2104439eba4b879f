"""A few draws of the sweep; `python -m experiments.sweep` runs many."""

import pytest

from calibration.catalogue.registry import FORMS
from experiments.sweep.check import drawn, judge
from experiments.sweep.models import DRAWERS


def test_every_model_is_swept():
    assert set(DRAWERS) == set(FORMS)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(f"sweep-{name}")) for name in DRAWERS]
)
@pytest.mark.sweep
def test_results_are_within_their_errors(name):
    verdicts = [judge(drawn(name, DRAWERS[name], seed)) for seed in range(2)]
    assert [(verdict.status, verdict.faults) for verdict in verdicts] == [("OK", [])] * 2
