import dataclasses
import html.parser
import json
import os
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calibration
import jfilter as jf
from calibration.report import figures, sections
from tests.cases import CASES
from tests.helpers import close

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format1"
HOSTILE = ["=1+1", "<img src=x onerror=document.title='hit'>", "$\\frac{$ [bold]\x1b[2J", "_東京"]
DAYS = [[31, 200, 700], [5, 90, 100, 400, 410, 650, 660, 700], [300], [10, 20, 30, 500, 600]]
WINDOW = "--start", "2020-01-01", "--end", "2022-01-01"
NO_NETWORK = "--disable-background-networking --disable-component-update --disable-sync"


@pytest.fixture
def events(tmp_path):
    rows = [
        (x, np.datetime64("2020-01-01") + d)
        for x, ds in zip(HOSTILE, DAYS, strict=True)
        for d in ds
    ]
    pd.DataFrame(rows, columns=["id", "date"]).to_csv(tmp_path / "e.csv", index=False)
    return tmp_path / "e.csv"


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text

    def sources(self):
        return [x[key] for _, x in self.tags for key in ("src", "href") if key in x]


def test_a_fit_writes_its_states_and_a_page_on_which_text_stays_text(command, events):
    params = command("fit", "frailty", events, *WINDOW, "--out", "o", "--json")["params"]
    states = pd.read_csv("o/states.csv")
    assert list(states["id"].unique()) == ["'=1+1", *HOSTILE[1:]]
    first = states[states["id"] == "'=1+1"]
    assert first["date"].iloc[[0, -1]].tolist() == ["2020-01-01", "2022-01-01"]
    seen = np.searchsorted((np.array(DAYS[0]) + 0.5) / 365.25, first["time"])
    law = stats.gamma(params["shape"] + seen, scale=1 / (params["rate"] + first["time"]))
    close(first["intensity"], law.mean(), 1e-9)
    close(first["intensity_q95"], law.ppf(0.95), 1e-8)
    close(first["smoothed_intensity"], np.full(len(first), law.mean()[-1]), 1e-9)
    page = Page(Path("o/report.html").read_text("utf-8"))
    assert all(f"Series {name}" in page.text for name in HOSTILE)
    assert [x[:22] for x in page.sources()] == ["data:image/png;base64,"] * 6
    for words in ("95% interval", "KS test", "Coming defaults", "Resolution: day"):
        assert words in page.text
    assert "spread is" not in page.text  # without an exposure, each series is a population

    curves = calibration.Report(calibration.load("o")).curves()
    own = curves[curves["id"] == HOSTILE[0]]
    rate = params["rate"] + first["time"].iloc[-1]
    close(own["spread"], (params["shape"] + 3) * np.log1p(own["horizon"] / rate) / own["horizon"])
    printed = command("filter", "frailty", events, *WINDOW, "--params", "o").output
    assert "\x1b" not in printed
    assert "[bold]\\x1b[2J" in printed


def test_the_page_opens_in_chromium(command, events, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("needs chromium on the PATH")
    command("fit", "frailty", events, *WINDOW, "--out", "o")
    # The page allows no script, so a second one looks at it through a frame.
    (tmp_path / "probe.html").write_text(
        """<meta charset=utf-8><iframe src="o/report.html" width=400 onload="
        const d = this.contentDocument, e = d.documentElement;
        document.body.textContent = JSON.stringify([d.title, e.scrollWidth <= e.clientWidth,
            [...d.images].map(x => x.naturalWidth), [...d.querySelectorAll('figcaption')]
            .map(x => x.textContent)])"></iframe>"""
    )
    flags = (
        f"--headless --disable-gpu --disable-quic --no-first-run {NO_NETWORK} --dump-dom".split()
    )
    flags += ["--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [browser, *flags, (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(words, capture_output=True, text=True, timeout=120, check=True).stdout
    title, fits_a_phone, widths, captions = json.loads(Page(dom).text)
    assert title.startswith("GammaFrailty fitted to 17 events")
    assert fits_a_phone
    assert widths == [990] * 6
    assert captions[1:5] == [f"Series {name}" for name in HOSTILE]


def test_a_job_has_a_page_of_estimates_and_failures(command, events):
    with events.open("a") as file:
        file.write("<b>late</b>,soon\n")
    command("batch", "frailty", events, *WINDOW, "--fix", "shape=2", "--out", "o", code=3)
    page = Page(Path("o/report.html").read_text("utf-8"))
    assert "<b>late</b>" in page.text
    assert "'soon'" in page.text
    assert len(page.sources()) == 1
    assert f"{np.median([2 * 731 / 365.25 / len(x) for x in DAYS]):#.4g}" in page.text
    assert "<b>late</b>" in Page(calibration.load("o")._repr_html_()).text


def test_compare_scores_the_end_of_the_window(command, events):
    for name, shape in (("tight", 50), ("loose", 2)):
        words = "--fix", f"shape={shape}", "--out", name, "--no-report"
        command("fit", "frailty", events, *WINDOW, *words)
    assert os.listdir("tight") == ["fit.json"]
    rows = command("compare", "tight", "loose", "--json")["fits"]
    assert [row["bic_rank"] for row in rows] == [1, 2]
    assert rows[0]["bic"] < rows[1]["bic"]
    end, times = 731 / 365.25, [(np.array(x) + 0.5) / 365.25 for x in DAYS]
    stops = [np.append(x, end)[np.searchsorted(x, 0.75 * end)] for x in times]
    early = jf.Events.from_times(
        [x[x <= y] for x, y in zip(times, stops, strict=True)], end=np.nextafter(stops, 9)
    )
    model = calibration.fit(jf.GammaFrailty(2.0, 1.0), early, fixed="shape").model
    later = jf.log_likelihood(model, jf.Events.from_times(times, end=end))
    (loose,) = (row for row in rows if row["fit"] == "loose")
    close(loose["predictive"], (later - jf.log_likelihood(model, early)).sum(), 1e-6)

    moved = events.rename(events.with_name("moved.csv"))
    assert "No predictive score" in command("compare", "tight", "loose").output
    assert "predictive" in command("compare", "tight", "loose", "--data", moved).stdout
    moved.write_text(moved.read_text("utf-8").replace("2020-02-01", "2020-02-02"), "utf-8")
    assert "does not give" in command("compare", "tight", "loose", "--data", moved, code=2).output
    command("fit", "frailty", moved, *WINDOW, "--fix", "shape=2", "--out", "other", "--no-report")
    assert "different data" in command("compare", "tight", "other", code=2).output


def test_the_early_part_of_a_path_is_the_shorter_path():
    model = jf.BrownianInformation(1.5, maturity=1.5, payoffs=[0.0, 1.0], prior=[0.3, 0.7])
    times, values = [0.2, 0.5, 0.9], [0.1, 0.4, 0.3]
    early = jf.Signals.from_samples(times, values).until([0.3])
    short = jf.Signals.from_samples(times[:2], values[:2]).padded(early.steps)
    close(jf.log_likelihood(model, early), jf.log_likelihood(model, short), 1e-14)


def test_a_fit_shows_in_a_notebook_and_as_a_frame():
    fit = dataclasses.replace(calibration.load(FIXTURES / "cir"), warnings=["<script>x</script>"])
    page = Page(fit._repr_html_())
    assert "<script>x</script>" in page.text
    assert not {"script", "style", "html"} & {tag for tag, _ in page.tags}
    row = fit.table().set_index("parameter").loc["kappa"]
    close(row, [fit.params["kappa"], fit.stderr["kappa"], *fit.intervals()["kappa"]], 0)
    with pytest.raises(jf.InputError, match="needs data"):
        calibration.Report(fit.model)


def test_curves_take_the_pool_the_last_rate_and_the_maturity_from_the_data():
    def curves(model, data):
        return calibration.Report(model, data).curves(), jf.filter(model, data).posterior

    model = jf.InfectiousDefaults([1.0], [0.05, 0.4], [0.4], [0.7, 0.3])
    table, law = curves(model, jf.Events.from_times([0.5, 0.9], end=1.0, exposure=jf.Pool(7)))
    close(
        table["survival"], jf.CreditCurve(model, law, pool=5).survival(table["horizon"].values)[0]
    )

    model = jf.RegimeShortRate([[-1, 1], [1, -1.0]], 2.0, [0.01, 0.06], 0.02)
    table, law = curves(model, jf.Signals.from_samples([0.1, 0.4], [0.02, 0.03], end=0.5))
    prices = model.bond_prices(law, 0.03, table["horizon"].values)[0]
    close(np.exp(-table["zero_yield"] * table["horizon"]), prices)

    model = jf.BrownianInformation(1.5, maturity=1.5, payoffs=[1.0, 0.4], prior=[0.7, 0.3])
    table, law = curves(model, jf.Signals.from_samples([0.5], [0.4]))
    close(table[["horizon", "survival"]], [[1.0, law.probabilities[0, 0]]])
    assert figures.curves(table).axes[0].patches[0].get_height() == table["survival"][0]


def test_a_few_stray_estimates_do_not_hide_the_rest():
    values = np.append(np.linspace(-1, 1, 200), [50, -300])
    (axis,) = figures.distributions(pd.DataFrame({"drift": values})).axes
    assert axis.get_xlabel() == "drift (2 beyond)"
    assert sum(x.get_height() for x in axis.patches) == 200


def test_labels_in_plots_are_not_formulas():
    data = jf.simulate(
        jf.MarkovCounts([[-1, 1], [1, -1.0]], np.full((2, 4), 0.1)),
        jax.random.key(0),
        end=3,
        paths=1,
        exposure=9,
    )
    figure = figures.history(
        calibration.Dataset(data.observations, labels=HOSTILE), 0, np.ones((1, 2)), {}
    )
    texts = figure.axes[0].get_legend().get_texts()
    assert [x.get_text() for x in texts] == HOSTILE
    assert not any(x.get_parse_math() for x in texts)


def test_quotes_from_arrays_are_named_by_maturity():
    model = CASES["cds"].model
    data = calibration.Dataset(jf.Signals.from_samples([0.5, 1.0], np.full((2, 2), 0.02)))
    state = {"intensity": np.ones((1, 2))}
    ((_, figure),) = sections.history(model, data, np.array([[0.5, 1.0]]), state).figures
    legend = [x.get_text() for x in figure.axes[0].get_legend().get_texts()]
    assert legend == ["maturity 1", "maturity 3"]
