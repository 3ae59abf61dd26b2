"""The page in a real browser, where Chromium or Chrome is on PATH."""

import shutil

import numpy as np
import pandas as pd
import pytest
from made_up import HOSTILE, RUNS, add_job_files, aquifer
from toy import Toy

from pestpp_surrogate import compare
from pestpp_surrogate.report.band import band

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome", "chrome"))),
    None,
)
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not BROWSER, reason="no Chromium is on PATH")]


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def opened(browser):
    """Opens a page with no network. Any error, dialog or request fails the test."""
    context, mishaps = browser.new_context(offline=True), []

    def open_page(path):
        page = context.new_page()
        page.on("pageerror", lambda error: mishaps.append(error.stack))
        page.on("dialog", mishaps.append)
        page.on("console", lambda said: said.type == "error" and mishaps.append(said.text))
        page.on("request", lambda asked: asked.url.startswith("http") and mishaps.append(asked.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-drawn]")
        return page

    yield open_page
    context.close()
    assert mishaps == []


def traces(page, selector):
    return page.eval_on_selector(selector, "plot => plot.data")


def colours(page):
    """The map's values, by the place of their site."""
    trace = traces(page, "#site-map")[1]
    return dict(
        zip(zip(trace["x"], trace["y"], strict=True), trace["marker"]["color"], strict=True)
    )


def click_on_map(page, x, y):
    page.locator("#site-map").scroll_into_view_if_needed()
    spot = page.eval_on_selector(
        "#site-map",
        """(plot, [x, y]) => {
            const { xaxis, yaxis } = plot._fullLayout, box = plot.getBoundingClientRect();
            return [box.x + xaxis._offset + xaxis.l2p(x), box.y + yaxis._offset + yaxis.l2p(y)];
        }""",
        [x, y],
    )
    page.mouse.move(*spot)
    page.wait_for_selector("#site-map .hovertext")
    page.mouse.click(*spot)


def test_sites_forecasts_and_fields_can_be_explored(opened, tmp_path):
    toy = add_job_files(aquifer(tmp_path / "case"))
    page = opened(compare(toy.path).page)

    assert page.inner_text(".verdict") == f"Verdict. Look at {HOSTILE}."
    assert page.get_by_text("broken check").first.is_visible()
    assert not page.get_by_text("sound check").is_visible()
    page.click("#passed summary")
    assert page.get_by_text("sound check").is_visible()
    assert page.inner_text("#named-forecasts tr >> nth=1").split() == [
        "north_t5",
        "12.5",
        "25%",
        "-",
    ]
    assert page.inner_text("#backtest tr >> nth=1").split() == [HOSTILE, "0.310"]

    # The flags at `south` are in no residual.
    assert page.inner_text("#site-title") == "east"
    assert colours(page) == pytest.approx({(2, 9): 0, (9, 5): 2, (4, 1): 0, (1, 4): 0}, abs=0.02)
    page.select_option("#site-tool", label="pestpp-ies")
    assert colours(page)[2, 9] == pytest.approx(-3)
    page.select_option("#site-measure", "doubt")
    assert colours(page)[2, 9] == 25

    click_on_map(page, 4, 1)
    page.wait_for_function("document.getElementById('site-title').textContent === 'south'")
    drawn = traces(page, "#site-plots > div")
    assert {trace["name"] for trace in drawn} == {
        *("prior", "pestpp-ies", "pestpp-surrogate", "measured"),
        "pestpp-surrogate, with model error",
    }
    assert min(y for trace in drawn for y in trace["y"] if y is not None) > 0
    assert "Dry or missing in some runs: 1 of its 6" in page.inner_text("#site-note")

    page.fill("#site-search", "onerror")
    assert page.inner_text("#site-title") == HOSTILE
    page.fill("#forecast-search", f"{HOSTILE}_t4")
    assert page.text_content("#forecast-series .ytitle") == HOSTILE[-40:]
    assert page.locator("img, b").count() == 0

    page.select_option("#site-measure", "add")
    assert colours(page) == pytest.approx({(6, 6): 50, (4, 1): 10})
    page.click("#named-forecasts tr[data-name=east_t5]")
    assert colours(page) == pytest.approx({(6, 6): 5, (4, 1): 75})
    shown = page.inner_text("#forecast-numbers tr >> nth=-1").split()
    ends = np.ravel(band(toy.forecasts[["east_t5"]].to_numpy(), RUNS))
    assert [float(shown[-3]), float(shown[-1])] == pytest.approx(ends, rel=1e-5)
    page.click("#worth tr.choice >> nth=1")
    assert page.inner_text("#site-title") == "spare"
    page.fill("#forecast-search", "spare_t5")
    assert page.inner_text("#forecast-numbers tr >> nth=-1").endswith("50%")

    page.select_option("#parameter-view", label="k")
    means = [trace["z"] for trace in traces(page, "#parameter-plot")]
    np.testing.assert_allclose(means[2], 2 + np.arange(12).reshape(3, 4) / 10, atol=1e-6)
    page.select_option("#parameter-measure", "change")
    page.select_option("#parameter-view", label="points")
    changes = [trace["marker"]["color"] for trace in traces(page, "#parameter-plot")]
    np.testing.assert_allclose(changes, [[1] * 10, [2] * 10], atol=1e-6)
    page.select_option("#parameter-view", label="rates")
    assert traces(page, "#parameter-plot")[0]["text"] == ["q", "r"]

    page.emulate_media(media="print")
    assert page.is_visible("#site-map")
    assert not page.is_visible("#site-search")


@pytest.mark.parametrize("was_run", [True, False])
def test_a_case_with_no_places_times_or_summary_has_a_page_too(opened, tmp_path, was_run):
    toy = Toy(tmp_path / "case").write()
    values = pd.DataFrame(np.random.default_rng(0).random((5, 4)), columns=toy.par.index)
    values.to_csv(toy.folder / "case.1.par.csv")
    if was_run:
        outputs = (values @ toy.matrix.T).set_axis(toy.obs.index, axis=1)
        outputs.to_csv(toy.folder / "case.1.obs.csv")
    pd.Series(toy.truth, toy.par.index).to_csv(toy.folder / "truth.csv")
    page = opened(compare(toy.path, truth=toy.folder / "truth.csv").page)
    page.click("#site-list tr:has-text('o3')")
    assert traces(page, "#site-plots > div")[-1]["y"] == pytest.approx([toy.obs["obsval"]["o3"]])
    assert traces(page, "#parameter-plot")[-1]["y"] == pytest.approx(toy.truth)
    assert page.is_visible("#forecast-plot") == page.is_visible("#phi-plot") == was_run
