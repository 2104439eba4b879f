"""What every model promises."""

from functools import cached_property

import jax
import jax.numpy as jnp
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
from jfilter.core.arrays import replace
from jfilter.core.layout import Layout
from jfilter.engines.bridge.occupation import CompoundModel
from tests.cases import CASES
from tests.helpers import close


class Subject:
    """A case with a small batch, and its likelihood as a function of unconstrained parameters."""

    def __init__(self, case):
        self.case, self.model = case, case.model
        self.many = self.simulate(case.paths)
        self.data = self.many[:3]
        self.data = self.data.trimmed(self.data.lengths().max())
        self.layout = Layout.of(self.model, case.fixed)
        self.held = self.layout.flatten(self.model)
        self.raw = self.layout.raw(self.held)
        self.traces = 0
        self.evaluate = jax.jit(self._evaluate)
        self.value, self.gradient = self.evaluate(self.raw, self.data)

    def simulate(self, paths):
        design, key = self.case.design or {}, jax.random.key(1)
        return jf.simulate(self.model, key, end=self.case.end, paths=paths, **design).observations

    def build(self, raw):
        held, moving = self.held.astype(raw.dtype), np.ones(len(self.raw), bool)
        return self.layout.build(self.model, self.layout.natural(raw, held, moving))

    def values(self, raw, data):
        return jf.log_likelihood(self.build(raw), data)

    @cached_property
    def padded(self):
        """Hessian, values and gradient on padded data: one program serves two tests."""

        def slopes(raw, data):
            values, gradient = self._evaluate(raw, data)
            return gradient, (values, gradient)

        hessian = jax.jit(jax.jacfwd(slopes, has_aux=True))
        return hessian(self.raw, self.data.padded(self.data.steps + 9))

    def _evaluate(self, raw, data):
        self.traces += 1
        values, pull_back = jax.vjp(lambda raw: self.values(raw, data), raw)
        return values, pull_back(jnp.ones_like(values))[0]


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in CASES],
)
def subject(request):
    return Subject(CASES[request.param])


def test_every_model_is_enrolled_and_has_a_name():
    public = [getattr(jf, name) for name in jf.__all__]
    models = {x for x in public if isinstance(x, type) and issubclass(x, jf.Model)} - {jf.Model}
    assert models == {type(case.model) for case in CASES.values()}
    assert models == {form.model for form in FORMS.values()}


def test_jit_equals_eager(subject):
    close(jf.log_likelihood(subject.model, subject.data), subject.value, 1e-9)


def test_one_compilation(subject):
    subject.evaluate(subject.raw, subject.data)  # the caches may have been cleared between tests
    before = subject.traces
    value, _ = subject.evaluate(subject.raw + 0.01, subject.data[::-1])
    assert subject.traces == before
    assert np.isfinite(value).all()


@pytest.mark.costly
def test_vmap_over_parameters_and_series(subject):
    raws = subject.raw + np.array([[0.0], [0.05]])
    over_series = jax.vmap(subject.values, (None, 0))
    values = jax.jit(jax.vmap(over_series, (0, None)))(raws, subject.data)
    close(values, [subject.evaluate(raw, subject.data)[0] for raw in raws], 1e-9)


def test_gradient_matches_finite_differences(subject):
    for i, step in enumerate(1e-5 * np.eye(len(subject.raw))):
        up, down = (subject.evaluate(subject.raw + s, subject.data)[0] for s in (step, -step))
        close(subject.gradient[i], (up - down).sum() / 2e-5, 1e-6, 1e-6)


@pytest.mark.costly
def test_hessian_matches_finite_differences(subject):
    def change(step):
        up, down = (subject.evaluate(subject.raw + s, subject.data)[1] for s in (step, -step))
        return up - down

    # Of fourth order, since one particle's weight can bend sharply.
    for i, step in enumerate(1e-5 * np.eye(len(subject.raw))):
        close(subject.padded[0][i], (8 * change(step) - change(2 * step)) / 12e-5, 1e-6, 1e-6)


@pytest.mark.costly
def test_padding_changes_nothing(subject):
    value, gradient = subject.padded[1]
    close(value, subject.value, 1e-12, 1e-14)
    close(gradient, subject.gradient, 1e-11, 1e-13)


def test_batch_equals_single_runs(subject):
    singles = [jf.log_likelihood(subject.model, subject.data[i])[0] for i in range(3)]
    close(singles, subject.value, 1e-9)


@pytest.mark.costly
def test_float32(subject):
    data, raw = subject.data.astype(np.float32), subject.raw.astype(np.float32)
    with jax.numpy_dtype_promotion("strict"):
        jax.eval_shape(jf.log_likelihood, subject.model, data)
    value, gradient = subject.evaluate(raw, data)
    assert value.dtype == gradient.dtype == np.float32
    pairs = (value, subject.value), (gradient, subject.gradient)
    print(
        "float32 errors",
        *(f"{(abs(x - y) / (1 + abs(y))).max():.0e}" for x, y in jax.device_get(pairs)),
    )
    close(value, subject.value, 1e-4, 1e-5)
    close(gradient, subject.gradient, 1e-3, 1e-3)
    for function in (jf.filter, jf.smooth):
        shapes = jax.eval_shape(lambda m, d, f=function: f(m, d, at=[1.0]), subject.model, data)
        assert {x.dtype.name for x in jax.tree.leaves(shapes)} == {"float32", "int32"}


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
def test_filter_and_smoother_agree_with_the_likelihood(subject):
    # A stop inside a gap would give a particle filter other random numbers.
    at = [0.37 * subject.case.end * (not hasattr(subject.model, "particles")), subject.case.end]
    filtered = jf.filter(subject.model, subject.data, at=at)
    smoothed = jf.smooth(subject.model, subject.data, at=at)
    close(filtered.log_likelihood, subject.value, 1e-9)
    close(smoothed.log_likelihood, subject.value, 1e-9)
    close(smoothed.posterior.mean[:, 1], filtered.posterior.mean[:, 1], 1e-9)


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


def test_bad_parameters_spoil_only_their_own_series(subject):
    model = subject.model.broadcast(3)
    name, values = next(iter(model.parameters().items()))
    values = np.array(values)
    values[1] = np.nan
    with pytest.warns(jf.FilterWarning, match="series 1: a parameter breaks its constraint"):
        value = np.asarray(jf.log_likelihood(replace(model, **{name: values}), subject.data))
    assert np.isnan(value[1])
    close(value[[0, 2]], np.asarray(subject.value)[[0, 2]], 1e-9)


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
