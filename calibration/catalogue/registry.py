"""Models by name: those of `models.toml`, of `register`, and of other packages' entry points."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any

import jfilter as jf
from calibration.catalogue import index, shapes, states
from calibration.catalogue.form import Form, State, set_options
from calibration.catalogue.formats import FORMATS
from calibration.data.dataset import Dataset
from calibration.results.params import from_params, hint, to_params

_USUAL_FILES = {
    jf.Events: "events",
    jf.RatingHistories: "ratings",
    jf.Counts: "counts",
    jf.Signals: "signals",
}


def _built_in(name: str, entry: dict[str, Any]) -> Form:
    """`state` is a function of `states`, or else a name for the posterior's moments."""
    own = {
        "model": getattr(jf, entry["model"]),
        "state": getattr(states, entry["state"], None) or partial(states.moments, entry["state"]),
        "files": FORMATS[entry["files"]] if "files" in entry else None,
        "shaped": getattr(shapes, entry["shaped"]) if "shaped" in entry else None,
    }
    return Form(name, **entry | own)


FORMS = {name: _built_in(name, entry) for name, entry in index.built_in().items()}


def register(
    name: str,
    model: type[jf.Model],
    *,
    example: Mapping[str, Any] | None = None,
    state: str | State | None = None,
    files: str | None = None,
    shaped: Callable[..., jf.Model] | None = None,
    posterior: type | None = None,
) -> None:
    """Give a model of your own a name, for the commands, batch jobs, saved files and reports.

    What is not given comes from the registered model that it subclasses, if there is one.

    Args:
        name: in lower case, with digits and hyphens.
        example: parameters, as in a file for --params. `jfilter models` shows them, and without
            `shaped` a fit begins there.
        state: what to call the posterior's mean in tables and plots; or a function from the model
            and its posteriors to arrays by name.
        files: the kind of file, such as `"events"` or `"yields"`; by default from `observes`.
        shaped: a function from a `Dataset`, and perhaps `states`, to a model that fits its shape.
        posterior: the class of its posteriors, if that is your own too, so that they can be loaded.
    """
    if not (isinstance(model, type) and issubclass(model, jf.Model)):
        raise jf.InputError(f"register takes a name and a subclass of Model, got {model!r}")
    if not re.fullmatch(r"[a-z][a-z0-9-]*", str(name)):
        raise jf.InputError(f"a model's name has lower-case letters, digits and hyphens: {name!r}")
    # A notebook may define its class again, so only another class's name is taken.
    if name in FORMS and _path(FORMS[name].model) != _path(model):
        raise jf.InputError(f"the name {name!r} is taken by {_path(FORMS[name].model)}")
    if files is not None and files not in FORMATS:
        raise jf.InputError(f"files must be one of {', '.join(FORMATS)}; got {files!r}")
    if example is not None:
        first = from_params(model, dict(example), f"the example of {name!r}")
        shaped = shaped or (lambda data: first)
    summary = partial(states.moments, state) if isinstance(state, str) else state
    given: dict[str, object] = {
        "example": example,
        "state": summary,
        "files": FORMATS.get(files or ""),
    }
    given |= {"name": name, "shaped": shaped, "posterior": posterior}
    FORMS[name] = dataclasses.replace(_inherited(model), **set_options(given))


def _path(model: type) -> str:
    return f"{model.__module__}.{model.__qualname__}"


def _inherited(model: type[jf.Model]) -> Form:
    """The form of a class without a name: its nearest registered base's, or a plain one."""
    base = next((x for kind in model.__mro__[1:] for x in FORMS.values() if x.model is kind), None)
    if base is None:
        files = FORMATS.get(_USUAL_FILES.get(model.observes, ""))
        return Form(model.__name__, model, partial(states.moments, "state"), files)
    shaped = base.shaped and _recast(base.shaped, model)
    return dataclasses.replace(base, name=model.__name__, model=model, shaped=shaped)


def _recast(shaped: Callable[..., jf.Model], model: type[jf.Model]) -> Callable[..., jf.Model]:
    @wraps(shaped)
    def build(data: Dataset, **shape: int) -> jf.Model:
        params, settings = to_params(shaped(data, **shape))
        given = {k: x for k, x in settings.items() if k in shape}
        return from_params(model, params | given, f"without --params, {model.__name__}")

    return build


def names() -> list[str]:
    return list(dict.fromkeys([*FORMS, *index.plugins()]))


def form_named(name: str) -> Form:
    """An entry point is a `Model` class, or a module that calls `register` for that name."""
    if name not in FORMS and (entry := index.plugins().get(name)) is not None:
        try:
            loaded = entry.load()
        except Exception as error:
            raise jf.InputError(
                f"the model {name!r} of {entry.module} does not load: {error!r}"
            ) from error
        if name not in FORMS:
            register(name, loaded)
    # A fit that was built by hand is saved under the name of its class.
    by_class = (x for x in FORMS.values() if x.model.__name__ == name)
    if (form := FORMS.get(name) or next(by_class, None)) is None:
        raise jf.InputError(
            f"no model {name!r}{hint(name, names())}; there are {', '.join(names())}. Another "
            "package's model must be installed, or given to `calibration.register`"
        )
    return form


def form_of(model: jf.Model) -> Form:
    kind = type(model)
    if all(form.model is not kind for form in FORMS.values()):
        for name, entry in index.plugins().items():
            if entry.module.partition(".")[0] == kind.__module__.partition(".")[0]:
                form_named(name)
    return next((x for x in FORMS.values() if x.model is kind), None) or _inherited(kind)


def name_of(model: jf.Model) -> str:
    """The registry's name for a model, or else that of its class."""
    return form_of(model).name
