"""Options and figures that the experiments share."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import calibration
import jfilter as jf
from calibration.results.summary import columns
from jfilter.core.layout import Layout, flat


def options(description: str | None, **files: str) -> argparse.Namespace:
    """Parse `--out`, `--quick` and any data files; a name ending in `_` is optional."""
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=description)
    for name, text in files.items():
        flag = f"--{name[:-1]}" if name.endswith("_") else name
        parser.add_argument(flag, type=Path, help=text)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for figures")
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    return parser.parse_args()


def panels(rows: int, count: int, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, count, squeeze=False, **shared).ravel()


def save(figure: Figure, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=120)
    print(f"wrote {folder / name}")


def table(rows: list[list[Any]]) -> None:
    print("\n".join(columns(rows)), end="\n\n")


def ranking(title: str, fits: dict[str, Any]) -> None:
    rows = [
        [
            name,
            x.status,
            x.n_parameters,
            f"{x.log_likelihood:.3f}",
            f"{x.bic:.1f}",
            f"{x.ks.pvalue:.3f}" if x.ks else "",
        ]
        for name, x in fits.items()
    ]
    table([[title, "status", "parameters", "loglik", "BIC", "KS p"], *rows])


def recovery(title: str, truth: Any, start: Any, repeats: int, **design: Any) -> None:
    """Fit simulated panels from `start`, and count the intervals that cover the truth."""
    layout = Layout.of(truth)
    true, results, converged = layout.flatten(truth), [], 0
    for seed in range(repeats):
        data = jf.simulate(truth, jax.random.key(seed), **design).observations
        fit = calibration.fit(start, data, starts=1, diagnose=False)
        converged += fit.converged
        parts = (
            fit.params.values(),
            fit.stderr.values(),
            *zip(*fit.intervals().values(), strict=True),
        )
        results.append([flat(part) for part in parts])
    estimates, errors, low, high = np.moveaxis(np.array(results), 1, 0)
    covered = ((low <= true) & (true <= high)).sum(axis=0)
    rows = [
        [
            layout.labels()[i],
            *(f"{x:.4f}" for x in (true[i], estimates[:, i].mean(), estimates[:, i].std())),
            f"{np.median(errors[:, i]):.4f}",
            f"{covered[i]} of {repeats}",
        ]
        for i in layout.free
    ]
    print(f"{converged} of {repeats} fits converged")
    table([[title, "truth", "mean", "spread", "median s.e.", "95% covers"], *rows])
