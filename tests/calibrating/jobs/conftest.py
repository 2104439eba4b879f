import jax
import pytest

import jfilter as jf
from calibration.catalogue.samples import event_rows


@pytest.fixture(scope="session")
def rows():
    """Simulated: twelve series, short enough for one bucket and for exact levels."""
    table = event_rows(jf.CoxCIR(0.3, 1.2, 1.2), jax.random.key(3), 12.0, 40)
    sizes = table.groupby("id")["time"].transform("count")
    table = table[(sizes >= 8) & (sizes <= 30)].drop(columns="hidden")
    table = table[table["id"].isin(table["id"].unique()[:12])]
    return table.assign(id="s" + table["id"].astype(str)).reset_index(drop=True)
