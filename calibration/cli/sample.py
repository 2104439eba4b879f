"""`jfilter sample`."""

from pathlib import Path

import calibration
from calibration.cli import shared
from calibration.cli.session import progress, say
from calibration.results.sample import SAMPLE_FILE


def main(
    saved: Path,
    data: str | None,
    priors: list[str] | None,
    chains: int,
    draws: int,
    warmup: int,
    acceptance: float,
    seed: int,
    out: Path | None,
    json: bool,
) -> bool:
    shared.prepare_folder(out)
    with progress("sampling") as report:
        sample = calibration.sample(
            saved,
            data,
            priors=priors,
            chains=chains,
            draws=draws,
            warmup=warmup,
            acceptance=acceptance,
            seed=seed,
            progress=report,
        )
    path = (out or (saved if saved.is_dir() else saved.parent)) / SAMPLE_FILE
    sample.save(path)
    shared.show(sample.record(whole=False), sample.summary(warnings=False), json)
    say(f"Wrote {path}.")
    return sample.status == "converged"
