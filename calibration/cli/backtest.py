"""`jfilter backtest`."""

from pathlib import Path
from typing import Any

import calibration
from calibration.catalogue.registry import form_named
from calibration.cli import shared
from calibration.cli.session import progress, say
from calibration.forecasting.text import backtest_text
from calibration.report.document import Report, belongs
from calibration.results import storage

_SETTINGS = "every", "horizon", "states", "starts", "max_steps", "uncertainty", "draws", "particles"


def main(
    model: str,
    data: str,
    from_: str,
    params: Path | None,
    fix: list[str] | None,
    seed: int,
    out: Path | None,
    no_report: bool,
    json: bool,
    **options: Any,
) -> bool:
    settings = {name: options.pop(name) for name in _SETTINGS}
    form = form_named(model)
    given, saved = (None, {}) if params is None else shared.read_model(form, params)
    options = shared.with_saved_meanings(options, saved)
    dataset, given = shared.read_data(form, data, options, given, saved)
    shared.tell(dataset.notes, json)
    shared.prepare_folder(out)
    with progress("backtesting") as report:
        result = calibration.backtest(
            given or form.name,
            dataset,
            from_,
            fixed=fix or (),
            seed=seed,
            progress=report,
            **settings,
        )
    if out is not None:
        result.save(out)
    shared.show(result.record, backtest_text(result.record), json)
    if out is not None and not no_report:
        _write_page(result, dataset, out)
    return result.record["status"] == "ok"


def _write_page(result: calibration.Backtest, data: calibration.Dataset, out: Path) -> None:
    """Beside its own fit a backtest joins that page. It never replaces another result's."""
    fit = calibration.load(out) if (out / storage.FIT_FILE).is_file() else None
    fit = getattr(fit, "fit", fit)
    if isinstance(fit, calibration.Fit) and belongs(result, fit.model, fit.data):
        shared.write_report(Report(fit, data if fit.converged else None, backtest=result), out)
    elif fit is None and not (out / storage.FILTER_FILE).is_file():
        shared.write_report(Report(result), out)
    else:
        say(f"{out} holds another result, so its page is left as it is.")
