"""`jfilter generator`."""

from pathlib import Path
from typing import Any

import calibration
from calibration.cli import shared
from calibration.cli.session import say
from calibration.results.embedding import START_FILE


def main(
    data: str,
    method: str,
    withdrawn: str,
    only: str | None,
    model: str,
    states: int,
    out: Path | None,
    json: bool,
    **reading: Any,
) -> bool:
    shared.prepare_folder(out)
    matrices = calibration.read_matrix(data, **reading)
    shared.tell(matrices.notes, json)
    found = calibration.find_generator(matrices, method=method, withdrawn=withdrawn, only=only)
    if out is not None:
        found.save(out, model, states)
    shared.show(found.record(), found.summary(warnings=False), json)
    if out is not None:
        say(f"Wrote {out}, to price or forecast from, and {out / START_FILE}, to start a fit.")
    return True
