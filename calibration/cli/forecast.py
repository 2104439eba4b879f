"""`jfilter forecast`."""

from pathlib import Path
from typing import Any

import calibration
from calibration.cli import shared
from calibration.cli.session import progress
from calibration.forecasting.text import forecast_text


def main(saved: Path, out: Path | None, json: bool, **options: Any) -> bool:
    shared.prepare_folder(out)
    with progress("forecasting"):
        result = calibration.forecast(saved, **options)
    if out is not None:
        result.save(out)
    shared.show(result.record, forecast_text(result.record), json)
    return result.record["status"] == "ok"
