"""The page in a real browser, where Chromium or Chrome is on PATH."""

import csv
import shutil
import struct
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from made_up import HOSTILE, RUNS, add_job_files, aquifer
from toy import Toy, frame

from pestpp_surrogate import compare, scenario, worth
from pestpp_surrogate.report.band import band
from pestpp_surrogate.report.grid_maps import Grid, GridMaps, MappedArray, write_maps
from pestpp_surrogate.spreadsheets import protected

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome", "chrome"))),
    None,
)
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not BROWSER, reason="no Chromium is on PATH")]


def wait_until(page, condition):
    """Playwright's own wait polls by `eval`, which the page's security policy forbids."""
    for _ in range(300):
        if page.evaluate(condition):
            return
        page.wait_for_timeout(100)
    pytest.fail(f"never true: {condition}")


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


@contextmanager
def offline(browser):
    """Opens pages with no network. Any error, dialog or request fails the test."""
    context, mishaps = browser.new_context(offline=True), []

    def open_page(path, width=1280):
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 900})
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


@pytest.fixture
def opened(browser):
    with offline(browser) as open_page:
        yield open_page


def traces(page, selector):
    return page.eval_on_selector(selector, "plot => plot.data")


def colours(page):
    """The map's values, by the place of their site."""
    trace = traces(page, "#site-map")[1]
    return dict(
        zip(zip(trace["x"], trace["y"], strict=True), trace["marker"]["color"], strict=True)
    )


def spot(page, selector, x, y):
    page.locator(selector).scroll_into_view_if_needed()
    return page.eval_on_selector(
        selector,
        """(plot, [x, y]) => {
            const { xaxis, yaxis } = plot._fullLayout, box = plot.getBoundingClientRect();
            return [box.x + xaxis._offset + xaxis.d2p(x), box.y + yaxis._offset + yaxis.d2p(y)];
        }""",
        [x, y],
    )


def click_on(page, selector, x, y):
    page.mouse.move(*(at := spot(page, selector, x, y)))
    page.wait_for_selector(f"{selector} .hovertext")
    page.mouse.click(*at)


def test_sites_forecasts_and_fields_can_be_explored(opened, tmp_path):
    toy = add_job_files(aquifer(tmp_path / "case"))
    page = opened(compare(toy.path).page)

    assert page.inner_text(".verdict") == f"Verdict. Look at {HOSTILE}."
    assert page.get_by_text("broken check").first.is_visible()
    assert not page.get_by_text("sound check").is_visible()
    page.click("#passed summary")
    assert page.get_by_text("sound check").is_visible()
    top = page.inner_text("#named-forecasts tr >> nth=1")
    assert top.split() == ["north_t5", "-", "-", "12.5", "-", "11", "25%", "-"]
    assert page.inner_text("#backtest tr >> nth=1").split() == [HOSTILE, "0.310"]

    # The flags at `south` are in no residual.
    assert page.inner_text("#site-title") == "east"
    assert colours(page) == pytest.approx({(2, 9): 0, (9, 5): 2, (4, 1): 0, (1, 4): 0}, abs=0.02)
    page.select_option("#site-tool", label="pestpp-ies")
    assert colours(page)[2, 9] == pytest.approx(-3)
    page.select_option("#site-measure", "outliers")
    assert colours(page)[2, 9] == 25

    click_on(page, "#site-map", 4, 1)
    wait_until(page, "document.getElementById('site-title').textContent === 'south'")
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


DAYS = [*range(0, 100, 10), *range(300, 400, 10)]
"""Of each record. Those after the gap are forecasts."""


def name_of(site, day):
    return f"oname:hds_otype:lst_usecol:{site}_time:{day}"


def pumped(folder, rate):
    """Four wells and a stream on 16 pilot points. The model misses a swing, and `w3` falls dry."""
    sites = {"w0": (0, 0), "w1": (9, 1), "w2": (2, 8), "w3": (7, 7), "=gauge": (5, 3)}
    toy, rng = (
        Toy(folder, parameters=16, observations=len(sites) * 20 - 1),
        np.random.default_rng(0),
    )
    toy.par["pargp"], (toy.par["x"], toy.par["y"]) = "points", rng.random((2, 16)) * 9
    toy.par[["partrans", "parval1", "parlbnd", "parubnd"]] = "log", 1.0, 1e-4, 1e4
    toy.obs = pd.DataFrame(
        [(name_of(s, d), d < 100, s, *at) for s, at in sites.items() for d in DAYS],
        columns=["obsnme", "weight", "obgnme", "x", "y"],
    ).set_index("obsnme")
    toy.obs["obgnme"] = np.where(toy.obs["obgnme"] == "=gauge", "flow", "head")
    slopes = np.repeat(rng.normal(size=(len(sites), 16)), 20, axis=0) / 4
    day = np.tile(DAYS, len(sites))
    toy.obs["weight"], toy.obs["obsval"] = (
        20.0 * (day < 100),
        40 + np.sin(day / 15 + slopes[:, 0] * 9),
    )
    toy.matrix, fall = slopes, (day > 100) * (day - 300) / 30

    def model(values):
        heads = 40 + slopes @ np.log10(values.to_numpy()) - fall * (1 + rate)
        return np.where((np.arange(100) == 79) & (values.iloc[0] > 1), -1e30, heads)

    toy.hook = (
        f"import math\ny = [40 + sum(a * math.log10(b) for a, b in zip(row, x)) - f * {1 + rate} "
        f"for row, f in zip({slopes.tolist()}, {fall.tolist()})]"
    )
    toy.options["forecasts"] = name_of("w0", 390)
    return toy.write(), model


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A real job with a failing verdict, then a scenario and the worth of data."""
    root = tmp_path_factory.mktemp("page")
    toy, model = pumped(root / "case", 0.0)
    toy.found = toy.run_function(model, budget=45, reals=12, limits={"*w1*": {"lowest": 38.5}})
    limits = {name_of("w0", 390): {"lowest": -1.0}}
    scenario(toy.path, pumped(root / "more", 0.5)[0].path, workers=1, change_limits=limits)
    toy.worth = worth(toy.path)
    toy.page = toy.worth.page
    return toy


@pytest.fixture(scope="module")
def shared_page(browser, job):
    with offline(browser) as open_page:
        yield open_page(job.page)


@pytest.fixture
def page(shared_page):
    """The job's, on its first forecast again. To open it anew takes seconds."""
    for prefix in ("change", "forecast"):
        shared_page.fill(f"#{prefix}-search", "")
        shared_page.press(f"#{prefix}-search", "Enter")
    return shared_page


def focused(page):
    return page.evaluate("document.activeElement.id || document.activeElement.innerText.trim()")


def test_each_list_is_one_stop_and_leaves_other_keys_alone(page):
    assert page.is_visible(".checks .FAIL >> nth=0")
    page.evaluate("addEventListener('keydown', (key) => (window.taken = key.defaultPrevented))")
    for prefix in ("forecast", "change", "site"):
        names = page.locator(f"#{prefix}-list td.name").evaluate_all(
            "all => all.map(c => c.dataset.value)"
        )
        page.focus(f"#{prefix}-search")
        page.keyboard.press("Tab")
        for key, at in (("ArrowDown", 1), ("End", -1), ("ArrowUp", -2), ("Home", 0)):
            page.keyboard.press(key)
            assert page.inner_text(f"#{prefix}-title") == names[at]
        for key in ("Control+c", "Control+ArrowDown", "x", "Tab"):
            page.keyboard.press(key)
            assert page.evaluate("taken") is False
        assert focused(page) == "Save table"
    page.focus("#named-forecasts tr.choice")
    page.keyboard.press("ArrowDown")
    second = page.get_attribute("#named-forecasts tr.choice >> nth=1", "data-name")
    assert page.inner_text("#forecast-title") == second
    page.keyboard.press("Tab")
    assert focused(page) == "Save table"


def test_the_likeliest_to_pass_its_limit_leads_and_the_limit_is_drawn(page, job):
    bands = job.found.bands
    chances = bands["chance below lowest"].dropna()
    assert chances.iloc[0] < 0.5 < chances.max()
    header, first = (
        page.inner_text(f"#named-forecasts tr >> nth={at}").split("\t") for at in (0, 1)
    )
    assert header[:5] == ["name", "2.5%", "97.5%", "mean", "sd"]
    top = bands.loc[page.inner_text("#forecast-title")]
    assert top["chance below lowest"] == chances.max()
    assert first[0].startswith("hds_w1_time:")
    assert float(first[1]) == pytest.approx(top["2.5% with model error"], rel=1e-5)
    assert abs(top["2.5%"] - top["2.5% with model error"]) > 0.01
    text = page.inner_text("#forecasts")
    assert f"their limit: {(chances > 0.5).sum()} of 10." in text
    assert "11 rows." in text
    assert "real runs of pestpp-surrogate plus the model's error" in text

    assert page.eval_on_selector("#forecast-plot", "plot => plot.layout.shapes[0].x0") == 38.5
    assert f"below 38.5: {chances.max():.0%}" in page.inner_text("#forecast-chance")
    limit = next(each for each in traces(page, "#forecast-series") if each["name"] == "lower limit")
    assert limit["y"] == [38.5] * 10 + [None]
    assert traces(page, "#forecast-chances")[0]["y"][:-1] == pytest.approx(chances.tolist())

    page.fill("#forecast-search", dry := name_of("w3", 390))
    *_, mean, sd, _, _, _, missing = page.inner_text("#forecast-numbers tr >> nth=-1").split()
    expected = bands.loc[dry, ["mean with model error", "std with model error"]].tolist()
    assert [float(mean), float(sd)] == pytest.approx(expected, rel=5e-3)
    assert float(missing[:-1]) == pytest.approx(100 * bands.loc[dry, "missing"], abs=1)
    assert bands.loc[dry, "missing"] > 0
    assert not page.is_visible("#forecast-chances")


def test_the_change_has_its_band_and_its_limit(page):
    cells = page.inner_text("#named-changes tr >> nth=1").split()
    assert cells[:4] == ["hds_w0_time:390", "-1.5", "-1.5", "-1.5"]
    assert "below -1: 100%" in page.inner_text("#change-chance")
    assert "../more/case.pst minus case.pst" in page.inner_text("#change")
    page.fill("#change-search", name_of("w2", 330))
    assert float(page.inner_text("#change-numbers tr >> nth=1").split()[2]) == pytest.approx(-0.5)


def test_tables_and_figures_are_saved_with_their_names(page, job):

    def saved(selector):
        with page.expect_download() as download:
            page.locator(selector).first.click()
        return download.value.suggested_filename, download.value.path()

    def table(title):
        name, path = saved(f"button[aria-label='Save as CSV: {title}']")
        with path.open(encoding="utf-8-sig", newline="") as stream:
            return name, list(csv.reader(stream))

    assert page.locator("table").count() == page.locator("button.save").count()
    name, (header, *rows) = table("forecasts")
    assert name == "case_forecasts.csv"
    found = {row[0]: float(row[header.index("sd")]) for row in rows}
    assert found == pytest.approx(
        job.found.bands.loc[list(found), "std with model error"].to_dict()
    )
    assert len(table("bands of each forecast")[1]) == 1 + 50
    assert "'=gauge" in [row[0] for row in table("sites")[1]]
    assert "'=gauge" in job.worth.csv.read_text()
    cells = ["007", "mar-1", "3e5", "-2.5e-07", "12", "+a", "w1"]
    assert page.evaluate("cells => cells.map(csvCell)", cells) == list(map(protected, cells))

    page.evaluate("""() => {
        const save = Plotly.downloadImage;
        Plotly.downloadImage = (figure, options) => save((window.figure = figure), options);
    }""")
    page.hover("#forecast-series")
    name, path = saved("#forecast-series [data-title='Save figure']")
    assert name == "case_hds_w1_medians_and_95_bands.png"
    assert struct.unpack(">I", path.read_bytes()[16:20]) == (2400,)
    assert page.evaluate("figure.layout.title.text") == "case: hds_w1, medians and 95% bands"
    labels = page.locator(".js-plotly-plot:not(#forecast-plot, #change-plot)").evaluate_all(
        "all => all.flatMap(({ layout }) => [layout.xaxis.title.text, layout.yaxis.title.text])"
    )
    assert len(labels) > 10
    assert all(labels)


def test_a_print_from_a_narrow_window_says_what_it_cuts_and_covers_no_plot(opened, job):
    page = opened(job.page, width=600)
    # As in a real print, no plot gets to redraw itself for the paper.
    page.evaluate("Plotly.Plots.resize = () => {}")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 703, "height": 900})
    assert page.locator("#forecast-list tbody tr:visible").count() == 15
    assert "The first 15 of 50 rows." in page.inner_text("#forecast-explorer")
    boxes = page.locator(".svg-container > svg:first-child:visible, table:visible").evaluate_all(
        "all => all.map((each) => each.getBoundingClientRect().toJSON())"
    )
    assert len(boxes) > 15
    for at, a in enumerate(boxes):
        assert a["right"] <= 703
        for b in boxes[:at]:
            across = min(a["right"], b["right"]) - max(a["left"], b["left"])
            assert min(across, min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])) < 1


def test_a_series_shows_its_gap_and_every_band_and_keeps_its_zoom(page, job):
    median = job.found.figures["time series"].axes[0].lines[0].get_ydata()
    assert np.flatnonzero(np.isnan(median)).tolist() == [10]
    drawn = traces(page, "#forecast-series")
    lines = [each for each in drawn if each["mode"] == "lines"]
    assert all((90, 300) not in pairwise(each["x"]) for each in drawn)
    assert (80, 90) in pairwise(lines[0]["x"])
    fills = [at for at, each in enumerate(drawn) if "fill" in each]
    assert fills == [0, 1, 2]
    edges = {each["name"]: each["line"]["dash"] for each in lines if each["hoverinfo"] == "skip"}
    assert edges["pestpp-surrogate"] != edges["pestpp-surrogate, with model error"]

    def zoomed(selector, first, second):
        page.mouse.move(*spot(page, selector, *first))
        page.mouse.down()
        page.mouse.move(*spot(page, selector, *second), steps=3)
        page.mouse.up()
        wait_until(page, f"document.querySelector('{selector}').layout.xaxis.autorange === false")
        page.wait_for_timeout(400)  # Or the next click would be a double one.
        return ends(selector)

    def ends(selector):
        return page.eval_on_selector(selector, "plot => plot._fullLayout.xaxis.range")

    before = zoomed("#forecast-series", (305, 38.5), (355, 38.5))
    click_on(page, "#forecast-series", 320, 38.5)
    wait_until(page, "document.getElementById('forecast-title').textContent.endsWith('320')")
    assert ends("#forecast-series") == before
    before = zoomed("#site-map", (1, 6), (8, 8.3))
    site = "w3" if page.inner_text("#site-title") == "w2" else "w2"
    click_on(page, "#site-map", *{"w2": (2, 8), "w3": (7, 7)}[site])
    wait_until(page, f"document.getElementById('site-title').textContent === '{site}'")
    assert ends("#site-map") == pytest.approx(before)


def test_pilot_points_are_mapped_by_their_sd_and_their_worth(page, job):
    page.select_option("#parameter-measure", "sd")
    assert page.text_content("#parameter-plot .cbtitle") == "sd of log10 of the value"
    sd = np.log10(frame(job.found.parameters)).std()
    assert traces(page, "#parameter-plot")[-1]["marker"]["color"] == pytest.approx(
        sd.tolist(), rel=1e-5
    )
    page.fill("#forecast-search", name_of("w0", 390))
    page.click("#worth table:has-text('If this parameter') tr.choice")
    single = job.worth.table.query("action == 'parameter'").set_index("name")["ratio"]
    falls = 100 * (1 - single[job.par.index])
    assert traces(page, "#parameter-plot")[0]["marker"]["color"] == pytest.approx(
        falls.tolist(), abs=0.01
    )
    titles = page.locator("#one-to-one .xtitle").all_text_contents()
    assert titles == ["measured head", "measured flow"]
    assert page.inner_text("#methods") == job.found.methods


def test_model_arrays_are_drawn_cell_by_cell_with_the_wells(opened, tmp_path):
    toy = aquifer(tmp_path / "case")
    vertices = np.array([[0.0, 0], [0, 1], [1, 1], [1, 0], [2, 0.5], [-1, 0.5]])
    corners = np.array([[0, 1, 2, 3], [3, 2, 4, 4], [1, 0, 5, 5]])
    centres = vertices[corners].mean(axis=1)
    values = np.array([[0.0, 2, np.nan], [0.3, 0.1, np.nan], [2, 0, np.nan]])
    grid = Grid((3,), vertices, corners, centres, centres[1:2])
    (toy.folder / "case_kldnn.maps").mkdir()
    write_maps(
        toy.path, GridMaps(grid, np.zeros((0, 2)), ["7"], [MappedArray("k_layer1", True, values)])
    )
    page = opened(compare(toy.path).page)
    low, high, _, _, wells = traces(page, "#array-plot")
    assert (low["x"], high["x"]) == ([0, 0, 1, 1, 0, None], [1, 1, 2, 2, 1, None])
    assert wells["x"] == [1.5]
    page.select_option("#array-measure", label="realization 7")
    assert traces(page, "#array-plot")[0]["x"] == high["x"]
    page.select_option("#array-measure", label="standard deviation")
    assert page.text_content("#array-plot .cbtitle") == "sd of log10 k"
