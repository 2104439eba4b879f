import numpy as np
import pytest

import calibration
import jfilter as jf
from calibration.data.bases import zero_yields
from tests.helpers import close


@pytest.fixture
def read(tmp_path):
    def read(text, reader=calibration.read_yields, **options):
        (tmp_path / "in.csv").write_text(text)
        data = reader(tmp_path / "in.csv", **options)
        return data.labels, data.observations.values[0, :-1]

    return read


def test_the_bootstrap_reprices_every_par_bond():
    maturities = np.array([1 / 12, 0.5, 1, 2, 10, 30])
    par = np.array([[1, 2, 2.5, 3, 4, 3.5], [np.nan, 2, np.nan, 3, np.nan, 5]]) / 100
    for coupons, zeros in zip(par, zero_yields(maturities, par), strict=True):
        seen = ~np.isnan(coupons)
        assert (np.isnan(zeros) == ~seen).all()
        for maturity, coupon in zip(maturities[seen], coupons[seen], strict=True):
            dates = np.arange(0.5, maturity + 0.1, 0.5) if maturity > 0.1 else np.array([maturity])
            factors = np.exp(-dates * np.interp(dates, maturities[seen], zeros[seen]))
            close(coupon * dates[0] * factors.sum() + factors[-1], 1, 1e-12)


@pytest.mark.parametrize(
    "text",
    [
        'Date,"3 Mo","10 Yr","20 Yr"\n01/14/2021,,0.2,\n01/13/2021,0.1,0.1,\n',
        "observation_date,DGS10,DGS3MO\n2021-01-13,0.1,0.1\n2021-01-14,0.2,.\n",
        "date;3m;10y\n13.01.2021;0,1%;0,1%\n14.01.2021;ND;0,2%\n",
        "date,0.25,10\n2021-01-13,0.001,0.001\n2021-01-14,NA,0.002\n",
        "date,tenor,yield %\n2021-01-13,3M,0.1\n2021-01-13,10Y,0.1\n2021-01-14,10Y,0.2\n",
    ],
)
def test_yields_as_people_have_them(read, text):
    labels, values = read(text, basis="zero")
    assert labels == ["3M", "10Y"]
    close(np.nan_to_num(values, nan=-1), [[0.001, 0.001], [-1, 0.002]], 1e-15)


def test_a_models_maturities_and_the_unit_of_spreads(read):
    text = "date,5Y,1Y\n2021-01-13,120,80\n"
    labels, values = read(text, calibration.read_spreads, maturities=[1, 3, 5])
    assert labels == ["1Y", "3Y", "5Y"]
    close(np.nan_to_num(values), [[0.008, 0, 0.012]], 1e-15)
    with pytest.raises(jf.InputError, match="named by maturity"):
        read("date,level\n2021-01-13,1\n")


def test_a_fred_download(real_data):
    data = calibration.read_yields(real_data("DGS10_dots.csv"))
    assert data.labels == ["10Y"]
    close(data.observations.values[0, 0], 2 * np.log(1 + 0.0406 / 2), 1e-12)
