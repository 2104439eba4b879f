"""What every model promises: `jfilter.contract`, and what takes calibration to check."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import calibration
import jfilter as jf
from calibration.catalogue.registry import FORMS
from calibration.fitting import innovations, loop
from calibration.fitting.method import Method
from calibration.fitting.objective import Part
from calibration.fitting.search import limits_of, stepping
from calibration.fitting.solver import objective_for
from jfilter.contract import CHECKS, Contract
from jfilter.core.arrays import replace
from jfilter.core.layout import flat
from jfilter.engines.bridge.occupation import CompoundModel
from tests.cases import CASES
from tests.helpers import close
from tests.release import values

PLAIN = {"check_jit", "check_one_compilation", "check_gradient", "check_batch", "check_isolation"}
RELEASE = Path(__file__).parent / "fixtures" / "release"


class Subject(Contract):
    def __init__(self, name):
        self.name, self.case = name, CASES[name]
        model, end, design, paths, fixed = self.case
        drawn = jf.simulate(model, jax.random.key(1), end=end, paths=paths, **design or {})
        super().__init__(model, drawn.observations, fixed)


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in CASES],
)
def subject(request):
    return Subject(request.param)


def test_every_model_is_enrolled_and_has_a_name():
    public = [getattr(jf, name) for name in jf.__all__]
    models = {x for x in public if isinstance(x, type) and issubclass(x, jf.Model)} - {jf.Model}
    assert models == {type(case.model) for case in CASES.values()}
    assert models == {form.model for form in FORMS.values()}


@pytest.mark.parametrize(
    "check", [pytest.param(x, marks=() if x in PLAIN else pytest.mark.costly) for x in CHECKS]
)
def test_keeps(subject, check):
    getattr(subject, check)()


@pytest.mark.costly
def test_gives_the_values_of_the_release(subject):
    """`corrected` has the cases whose grids or random numbers changed to make errors hold."""
    if not (recorded := RELEASE / "values" / f"{subject.name}.json").exists():
        pytest.skip("this model is newer than the release")
    record = json.loads(recorded.read_text())
    if (corrected := RELEASE / "corrected" / f"{subject.name}.json").exists():
        record |= json.loads(corrected.read_text())
    data = values.data_from(record)
    value, gradient = subject.evaluate(subject.raw, data)
    found = {"log_likelihood": value, **values.state_and_prices(subject.case, data)}
    for name, x in found.items():
        np.testing.assert_allclose(x, np.array(record[name], float), 1e-9, 1e-9, err_msg=name)
    slopes = flat(np.array(record["gradient"][name], float) for name in subject.layout.names)
    _, pull_back = jax.vjp(lambda raw: subject.layout.natural(raw, subject.held), subject.raw)
    close(gradient, pull_back(np.nan_to_num(slopes))[0], 1e-8, 1e-8)


@pytest.mark.costly
def test_value_gradient_and_fit_step_lower_for_cuda(subject, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    part = Part(subject.data, np.arange(3, dtype=np.int32)[:, None])
    held, raw = np.tile(subject.held, (3, 1)), np.tile(subject.raw, (3, 1))
    objective = objective_for(subject.model, [part], held, subject.layout, Method())

    def everything(objective, raw):
        advance, optimizer = stepping(objective, None)
        state, limits = loop.begin(raw, optimizer), limits_of(host, 10)
        data = objective.parts[0].observations
        step = advance(objective, state, limits, 1, optimizer)
        return step, subject.values(raw[0], data), jf.smooth(subject.build(raw[0]), data, at=[1.0])

    host, (leaves, structure) = objective, jax.tree.flatten((objective, raw))
    program = jax.export.export(
        jax.jit(lambda *leaves: jax.tree.leaves(everything(*structure.unflatten(leaves)))),
        platforms=["cuda"],
    )(*leaves)
    assert program.platforms == ("cuda",)
    assert "callback" not in program.mlir_module()


@pytest.mark.costly
def test_residuals_of_simulated_data_are_white(subject):
    model, data = subject.model, subject.many
    if hasattr(model, "particles"):  # a handful would add their own noise
        model = replace(model, particles=512, resample_below=0.5)
    if isinstance(model, CompoundModel):  # whose residuals are those of the free process
        model, design = replace(model, default_probability=None), subject.case.design
        data = jf.simulate(model, jax.random.key(1), end=1.2, paths=300, **design).observations
    found = innovations.residuals_of(model, data)
    assert (found is None) == (not isinstance(data, jf.Signals | jf.Counts))
    for scores in () if found is None else np.moveaxis(found.standardised, -1, 0):
        scores = scores[~np.isnan(scores)]
        assert len(scores) > 40
        for zero in (scores, scores**2 - 1, scores[1:] * scores[:-1]):
            assert abs(zero.mean()) < 4 * zero.std() / len(zero) ** 0.5


@pytest.mark.costly
def test_recovers_simulated_parameters_and_saves_them(subject, tmp_path):
    start = jax.device_get(subject.build(subject.raw + 0.3 * np.cos(np.arange(len(subject.raw)))))
    fit = calibration.fit(start, subject.many, fixed=subject.case.fixed, starts=1)
    assert fit.status == "converged"
    for name, truth in subject.model.parameters().items():
        assert np.isfinite(fit.stderr[name]).all()
        assert np.isclose(fit.params[name], truth, rtol=0, atol=4 * fit.stderr[name] + 1e-12).all()
    assert fit.ks is None or fit.ks.pvalue > 1e-3
    fit.save(tmp_path)
    has_functions = any(callable(x) for x in vars(subject.model).values())
    loaded = calibration.load(tmp_path, subject.model if has_functions else None)
    assert loaded.summary() == fit.summary()
    for saved, read in zip(*(jax.tree.leaves(x.posterior) for x in (fit, loaded)), strict=True):
        close(read, saved, 0)


def test_models_are_small_and_shallow():
    assert len([x for x in dir(jf.Model) if x[0] != "_"]) <= 12
    for form in FORMS.values():
        line = [x for x in form.model.__mro__ if issubclass(x, jf.Model)]
        assert len(line) - 1 <= 3, line
