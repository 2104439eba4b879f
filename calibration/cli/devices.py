"""`jfilter devices`."""

import jax

from calibration.cli import shared
from calibration.jobs import devices
from calibration.results.storage import FORMAT
from calibration.results.summary import columns


def main(json: bool) -> bool:
    devices.prepare()
    found = [devices.describe(x) for x in dict.fromkeys([*jax.devices(), *jax.devices("cpu")])]
    rows = [
        [x["id"], x["platform"], x["kind"], f"{x['memory'] / 2**30:.1f} GiB" if x["memory"] else ""]
        for x in found
    ]
    lines = columns([["id", "platform", "kind", "memory"], *rows], 3)
    lines += ["", f"JAX {jax.__version__} runs jobs on the {jax.default_backend().upper()}."]
    if jax.default_backend() == "cpu":
        lines.append(f"It finds no GPU. {devices.INSTALL_GPU}")
    record = {"format": FORMAT, "default": jax.default_backend(), "devices": found, "warnings": []}
    shared.show(record, "\n".join(lines), json)
    return True
