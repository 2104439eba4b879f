"""`jfilter price`."""

from pathlib import Path
from typing import Any

import calibration
from calibration.cli import shared
from calibration.cli.session import progress
from calibration.pricing.text import price_text


def main(saved: Path, out: Path | None, json: bool, **options: Any) -> bool:
    shared.prepare_folder(out)
    with progress("pricing"):
        prices = calibration.price(saved, **options)
    if out is not None:
        prices.save(out)
    shared.show(prices.record, price_text(prices.record), json)
    return prices.record["status"] == "ok"
