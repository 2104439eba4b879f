"""Published transition matrices, in the forms that they come in. All figures here are made up."""

import numpy as np
import pandas as pd
import pytest

import calibration
import jfilter as jf
from tests.helpers import close

SHARES = [[0.85, 0.09, 0.01], [0.055, 0.745, 0.1]]
PLAIN = "from,A,B,D,NR\nA,85,9,1,5\nB,5.5,74.5,10,10\n"
LATER = "A,70,15,5,10\nB,10,50,20,20\n"


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "m.csv").write_text(content)
        return calibration.read_matrix(tmp_path / "m.csv", **options)

    return run


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (PLAIN, {}),
        ("A,85,9,1\nB,5.5,74.5,10\n", {}),
        ("A,.85,.09,.01\nB,.055,.745,.1\nD,0,0,1\n", {}),
        ("A,85,9,1\nB,5.5,74.5,10\n,,,\nA,.85,.09,.01\nB,.055,.745,.1\n", {}),
        ("A,85,9,5,1\nB,5.5,74.5,10,10\n", {"columns": "WR,Default"}),
        (";B;A;WR;Default\nB;74,5%;5,5%;10%;10%\nA;9%;85%;5%;1%\n", {}),
        ("A B SD D NR\nA 85 9 - 1 5\nB 5.5 74.5 4 6 10\n", {}),
        ("from,n,A,B,D,NR,Total\nA,7,170,18,2,10,200\nB,9,55,745,100,100,1000\n", {"ignore": "n"}),
        ("One-year rates\n,A,B,D\nA,85,9,1\n,(2.1),(1),(0.5)\nB,5.5,74.5,10\nSource: none\n", {}),
    ],
)
def test_forms_of_one_matrix(read, content, options):
    found = read(content, **options)
    assert (found.grades, found.horizons.tolist(), found.warnings) == (("A", "B"), [1], [])
    close(found.shares, [SHARES])
    close(found.withdrawn, [[0.05, 0.1]])


def test_frames_and_workbooks(tmp_path):
    frame = pd.DataFrame(SHARES, ["BBB", "CCC/C"], ["BBB", "CCC/C", "D"])
    frame.to_excel(tmp_path / "m.xlsx", startrow=2, startcol=1)
    for source in (frame, tmp_path / "m.xlsx"):
        found = calibration.read_matrix(source)
        assert found.grades == ("BBB", "CCC")
        close(found.shares, [SHARES])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (f"Three-year rates\nfrom,A,B,D,NR\n{LATER}\n12 months\n{PLAIN}", {}),
        (PLAIN + LATER, {"horizons": "1Y,36M"}),
        (
            "years,from,A,B,D\n1,A,85,9,1\n,B,5.5,74.5,10\n3,A,70,15,5\n3,B,10,50,20\n",
            {},
        ),
    ],
)
def test_several_horizons(read, content, options):
    found = read(content, **options)
    close(found.horizons, [1, 3])
    close(found.shares, [SHARES, [[0.7, 0.15, 0.05], [0.1, 0.5, 0.2]]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + LATER, "one horizon for each matrix"),
        ("A,85,9,1,5\nB,5.5,74.5,10,10\n", "2 columns beyond its 2 grades"),
        ("A,85,9,1,0\nB,5,74,1\nC,1,9,60,20\n", "line 2: 3 values"),
        (PLAIN.replace("74.5", "94.5"), "line 3: the row of B sums to 120"),
        (PLAIN.replace("74.5", "7a.5"), "line 3: '7a.5' is not a number"),
        (PLAIN.replace("74.5", "-74.5"), "line 3: '-74.5' is not a rate"),
        (PLAIN.replace("NR", "CCC"), "'CCC' is no row's grade"),
        ("from,A,B\nA,90,10\nB,20,80\n", "no column of defaults"),
        ("A,85,9,1\nB,.055,.745,.1\n", "the row of B sums to 0.9"),
        ("date,rating\n2020-01-01,A\n", "no row of a grade"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(jf.InputError, match=message):
        read(content)


def test_moves_out_of_default_get_a_warning(read):
    found = read(PLAIN + "D,0,20,80,0\n")
    assert "out of default" in found.warnings[0]
    close(found.shares, np.array([SHARES]))
