"""Large tables go in pieces and blocks. Here those are made tiny, and must change nothing."""

import gc
import inspect
import weakref
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import calibration
import jfilter as jf
from calibration.catalogue.registry import form_named
from calibration.data import bulk, columns, files, table, text
from calibration.jobs.intake import take_in
from tests.helpers import close

ODDITIES = [
    "",
    " ",
    ";",
    "# a comment",
    "id;time",
    "\ufeffid;time",
    "short",
    "a;1;extra",
    "a;1;",
    '"two\nlines";1,5',
    '"a;b" ;2',
    ' "a";2',
    '5" pipe;3',
    '"open;4',
    "a;1\rb;2",
    "Zürich;\u00a07",
]


def lines_of(rows=3000):
    return ["Simulated", "id;time", *(f" s{i % 7} ;{i},25" for i in range(rows)), "Source: none"]


def outcome(content):
    try:
        found = files.from_bytes(content, "big.csv")
    except jf.InputError as error:
        return str(error)
    return found.cells.to_dict("split"), found.cells.dtypes.tolist(), found.notes, found.delimiter


@example([], "\r\n", "utf-8-sig", True)
@example([(1700, '5" pipe;3'), (1701, '"two\nlines";1,5')], "\n", "utf-8", False)
@given(
    st.lists(st.tuples(st.integers(590, 2820), st.sampled_from(ODDITIES)), max_size=4),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
)
def test_a_large_file_reads_as_a_small_one_does(oddities, newline, encoding, closed):
    lines = lines_of()
    for place, oddity in oddities:
        lines.insert(place, oddity)
    content = (newline.join(lines) + newline * closed).encode(encoding)
    with patch.object(bulk, "_PIECE", 8000):
        quick = outcome(content)
    with patch.object(bulk, "split", lambda *_: None):
        assert quick == outcome(content)


@pytest.mark.parametrize("oddity", ["", "# a comment", " ", '"two\nlines";1,5', "id;time"])
def test_a_large_file_keeps_its_line_numbers(oddity):
    lines = lines_of(4000)
    lines[2000:2000] = [oddity] * bool(oddity)
    content = "\r\n".join(lines).encode()
    assert files.from_bytes(content, "big.csv").cells.loc[1500].tolist() == ["s6", "1497,25"]
    quick = outcome(content)
    with patch.object(bulk, "split", lambda *_: None):
        assert quick == outcome(content)


def test_a_quoted_cell_is_never_cut_in_two(monkeypatch):
    lines = lines_of()
    lines[900], lines[1000] = '5" pipe;3', 'a;"one\nx\ny"'
    content = "\n".join(lines).encode()
    before = len("\n".join(lines[:600])) + 1
    monkeypatch.setattr(bulk, "_PIECE", content.index(b"one") - before)
    cells = files.from_bytes(content, "big.csv").cells
    assert cells.loc[1001].tolist() == ["a", "one\nx\ny"]
    assert cells.loc[1004].tolist() == ["s5", "999,25"]


def test_an_odd_line_slows_only_its_own_piece(monkeypatch):
    lines = lines_of(6000)
    lines.insert(2000, "# a comment")
    monkeypatch.setattr(bulk, "_PIECE", 4000)
    body, _, plain = bulk.split("\n".join(lines).encode(), "big.csv")
    assert sum(map(len, plain)) > 4500
    assert len(body.rows) + sum(map(len, plain)) == 6000


def test_utf8_is_checked_across_pieces_and_not_copied():
    content = b"a" * (2**20 - 1) + "é".encode()
    assert text.as_utf8(content, "big.csv", None)[0] is content
    repaired, notes = text.as_utf8(b"caf\xe9", "big.csv", None)
    assert repaired == "café".encode()
    assert "cp1252" in notes[0]


@pytest.fixture
def tiny_blocks(monkeypatch):
    monkeypatch.setattr(table, "_BLOCK", 2)


@pytest.mark.usefixtures("tiny_blocks")
def test_one_reading_holds_for_all_blocks():
    cells = {
        "comma": ["NuLL", "n/A", "1.234", "2.500", "0,5"],
        "money": ["$1", "$2", "3", "4", "€5"],
        "day": ["", "-", "01/02/2020", "02/02/2020", "13/02/2020"],
        "float": [1e15, 2.0, 3.0, np.nan, 0.1],
    }
    found = files.read_table(pd.DataFrame(cells))
    np.testing.assert_equal(columns.read_numbers(found, "comma"), [np.nan, np.nan, 1234, 2500, 0.5])
    np.testing.assert_equal(columns.read_numbers(found, "float"), cells["float"])
    assert str(columns.read_times(found, "day").values[2]).startswith("2020-02-01")
    with pytest.raises(jf.InputError, match=r"row 4: '€5' in 'money' is not in \$"):
        columns.read_numbers(found, "money")


@pytest.mark.usefixtures("tiny_blocks")
@pytest.mark.parametrize("cell", ["2.5", "2.50"])
@pytest.mark.parametrize(("source", "place"), [("in/b.csv", "line 5"), ("in", "b.csv, line 5")])
def test_a_late_fault_names_its_line_and_cell(write, tmp_path, source, place, cell):
    (tmp_path / "in").mkdir()
    write("id,time\nc,1\nc,2\nc,3\n", "in/a.csv")
    write(f"id,time\na,1\n\nb,1\nb,{cell}\na,3\n", "in/b.csv")
    risk = pd.DataFrame({"id": [*"abbc"], "time": [0, 0, 2, 0], "exposure": [1, 1, 0, 1]})
    options = {"id": "id", "start": 0, "end": 4, "exposure": risk}
    found = take_in(form_named("cir"), None, tmp_path / source, tmp_path / "o", options)
    data, faults = found.sound(found.order, None)
    assert list(faults) == ["b"]
    assert f"{place}: '{cell}' in 'time' is" in faults["b"]
    close(data.observations.event_times()[data.ids.index("a")], [1, 3], 0)


@pytest.mark.usefixtures("tiny_blocks")
@pytest.mark.parametrize(
    ("reader", "more"),
    [
        ("read_events", {}),
        ("read_signals", {"value": [1.0, 2.0, 3.0]}),
        ("read_yields", {"5Y": [1.0, 2.0, 3.0]}),
        ("read_counts", {"obligors": 10, "defaults": 1}),
        ("read_ratings", {"rating": ["A", "BB", "A"]}),
        ("read_reports", {"assets": [1.0, 2.0, 3.0]}),
    ],
)
def test_series_are_built_without_the_table(reader, more, monkeypatch):
    frame = pd.DataFrame({"id": "a", "time": [1.0, 2.0, 3.0], **more})
    read, made, real = getattr(calibration, reader), [], table.Table.__init__
    expected = read(frame, end=4).observations

    def watched(self, *arguments, **options):
        real(self, *arguments, **options)
        made.append(weakref.ref(self.cells) if len(self.cells) else lambda: None)

    monkeypatch.setattr(table.Table, "__init__", watched)
    collection = inspect.unwrap(read)(frame, end=4)
    gc.collect()
    assert made
    assert all(cells() is None for cells in made)
    built = collection.whole().observations
    np.testing.assert_equal(*(jax.tree.leaves(x) for x in (built, expected)))
