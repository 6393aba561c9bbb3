"""The report in a real browser. Every test also fails on a request, a dialog or a logged error."""

from contextlib import ExitStack
from xml.etree import ElementTree

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_cgp as cgp
from dask_cgp.reporting import explorer
from jobs.benchmarks.regions import smooth_field
from jobs.headless import NO_BROWSER, PROGRAM, chromium, settle
from tests.browser import opened, pixel, rows

pytestmark = [
    pytest.mark.skipif(not PROGRAM, reason=NO_BROWSER),
    pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning"),
]

HOSTILE = [
    "</script><script>alert(1)</script>",
    "<img src=x onerror=alert(2)>",
    "<!--<script>",
    "\"'&amp; {{ 7 * 7 }} ${alert(3)}",
    "__proto__",
]
NAMES = [*HOSTILE, "Zürich", "gauge 1", "gauge 10", *(f"site {n}" for n in range(8))]


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def show(browser, tmp_path):
    with ExitStack() as pages:

        def show(model, **options):
            cgp.report(model, tmp_path / "page.html", **options)
            return pages.enter_context(opened(browser, tmp_path / "page.html"))

        yield show


@pytest.fixture(scope="module")
def series():
    """One-way edges of many strengths, one with a delay; a same-step link; a constant."""
    rng = np.random.default_rng(3)
    values = rng.standard_normal((600, len(NAMES)))
    for target in range(1, 14):
        values[1:, target] += 0.6 * 0.85**target * values[:-1, (target - 1) // 2]
    values[3:, 14] -= 0.7 * values[:-3, 0]
    values[:, 9] += 0.7 * values[:, 12]
    values[:, 15] = 1.0
    return pd.DataFrame(values * np.linspace(1, 4, len(NAMES)), columns=NAMES)


@pytest.fixture(scope="module")
def fitted(series):
    with pytest.warns(cgp.FitWarning):
        return cgp.fit(series)


@pytest.fixture
def doubtful(rng):
    """A firm edge from node 6 to node 7, and two from node 0, for which node 2 would do as well."""
    values = rng.standard_normal((800, 8))
    values[1:, [1, 5, 7]] += 0.4 * values[:-1, [0, 0, 6]]
    values[:, 2] = values[:, 0] + 0.01 * values[:, 2]
    return cgp.fit(pd.DataFrame(values, columns=NAMES[:8]))


def assert_lists(listed, table, ends):
    """The page's rows are these edges, with each one's estimate, interval, delay and q-value."""
    shown = {tuple(row[: len(ends)]): row[len(ends) :] for row in listed}
    assert len(shown) == len(listed) == len(table)
    for _, edge in table.iterrows():
        estimate, interval, delay, q, *_ = shown[tuple(edge[ends])]
        figures = [float(text) for text in (estimate, *interval.split(" to "), delay)]
        assert figures == pytest.approx(list(edge[["estimate", "lower", "upper", "lag"]]), rel=6e-3)
        assert float(q.lstrip("<")) == pytest.approx(max(edge["q_value"], 1e-99), rel=0.06, abs=0)


def assert_selected(page, model, name, fdr=0.05):
    table = cgp.edges(model, fdr, details=True)
    assert page.locator("#node-name").text_content() == name
    assert_lists(rows(page, "drivers"), table[table["target"] == name], ["source"])
    assert_lists(rows(page, "followers"), table[table["source"] == name], ["target"])


@pytest.mark.slow
def test_clicking_a_node_lists_its_drivers_and_followers(show, fitted):
    page = show(fitted)
    assert 3 in cgp.edges(fitted, 0.05)["lag"].values
    for node in (0, 1, 2, 6, 14):
        page.locator("#scene").click(position=pixel(page, node))
        assert_selected(page, fitted, NAMES[node])
    page.locator("#drivers td button").first.click()
    assert_selected(page, fitted, NAMES[0])
    page.locator("#scene").click(position={"x": 2, "y": 2})
    assert page.locator("#leaders").is_visible()


@pytest.mark.slow
def test_a_search_finds_nodes_and_their_names_stay_text(show, fitted):
    page = show(fitted)
    for typed, name in [
        *zip(HOSTILE, HOSTILE, strict=True),
        ("zurich", "Zürich"),
        ("GAUGE 1", "gauge 1"),
    ]:
        page.fill("#search", typed)
        assert page.locator("#matches li").first.text_content() == name
        page.keyboard.press("Enter")
        assert_selected(page, fitted, name)
    page.fill("#search", "gauge")
    page.get_by_role("option", name="gauge 10").click()
    assert_selected(page, fitted, "gauge 10")
    page.fill("#search", "nowhere")
    assert "No node" in page.inner_text("#matches")
    page.fill("#search", NAMES[15])
    page.keyboard.press("Enter")
    assert "set this node aside: constant" in page.inner_text("#node")

    page.locator("#zoom-all").click()
    page.locator("#scene").hover(position=pixel(page, 1))
    assert page.locator("#tip").text_content() == HOSTILE[1]
    assert HOSTILE[0] in page.inner_text("body > main > table")
    assert page.locator("script").count() == 2
    assert page.locator("img:not([src^='data:'])").count() == 0


@pytest.mark.slow
def test_the_slider_lists_what_edges_does_at_each_rate(show, fitted):
    page, counts = show(fitted), set()
    assert page.inner_text("#rate-text") == "5%"
    page.locator("#scene").click(position=pixel(page, 5))
    for stop in range(int(page.get_attribute("#rate", "max")) + 1):
        page.fill("#rate", str(stop))
        fdr = float(page.inner_text("#rate-text").rstrip("%")) / 100
        table = cgp.edges(fitted, fdr, details=True)
        assert_lists(rows(page, "edges"), table, ["source", "target"])
        assert_selected(page, fitted, NAMES[5], fdr)
        assert page.inner_text("#count").startswith(f"{len(table)} edges")
        counts.add(len(table))
    assert len(counts) > 2
    assert max(counts) == len(cgp.edges(fitted))


def test_same_step_links_can_be_switched_on(show, fitted, series):
    page, links = show(fitted, data=series), cgp.same_step_links(fitted, series)
    assert page.locator("#links").count() == 0
    page.check("#show-links")
    assert [row[:2] for row in rows(page, "links")] == links[["source", "target"]].values.tolist()
    page.locator("#scene").click(position=pixel(page, 9))
    assert set(rows(page, "own-links")[0][:2]) == {NAMES[9], NAMES[12]}


@pytest.mark.slow
def test_the_keyboard_does_all_that_the_mouse_does(show, fitted, series):
    page = show(fitted, data=series)

    def press(*keys):
        for key in keys:
            page.keyboard.press(key)
        return page.evaluate("document.activeElement.id")

    assert press(*["Tab"] * 5) == "skip"  # past the four cards
    assert press("Tab") == "search"
    assert press("Tab", "ArrowRight") == "rate"
    assert press("Tab") == "only-firm"
    assert press("Tab", "Space") == "show-links"
    assert "same-step link" in page.inner_text("#count")
    before = pixel(page, 0)
    assert press("Tab") == "reset"
    assert press("Tab", "ArrowLeft") == "scene"
    assert pixel(page, 0)["x"] > before["x"]
    press("+")
    assert page.evaluate("scene.transform.k") > 1
    press("0", "Enter")
    assert pixel(page, 0) == before
    assert page.locator("#node-name").text_content() in NAMES

    assert press(*["Shift+Tab"] * 5) == "search"
    press(*"gauge", "ArrowDown", "Enter")
    assert_selected(page, fitted, "gauge 10", 0.1)
    driver = rows(page, "drivers")[0][0]
    press(*["Tab"] * 8, "Enter")  # past "Show all" and the six headings
    assert_selected(page, fitted, driver, 0.1)
    assert press("Escape") == "scene"
    assert page.locator("#leaders").is_visible()
    assert press(*["Shift+Tab"] * 6, "Enter") == "after-explorer"


def test_a_field_lies_on_its_grid_north_up_and_pans_and_zooms(show, rng):
    values = rng.standard_normal((300, 4, 5))
    values[1:, :, 1:] += 0.6 * values[:-1, :, :-1]
    coords = {"lat": [56.0, 54.0, 52.0, 50.0], "lon": [354.0, 356.0, 358.0, 0.0, 2.0]}
    page = show(cgp.fit(xr.DataArray(values, coords, ("time", "lat", "lon")), lags=1))
    corner, east, south = (pixel(page, node) for node in (0, 4, 15))
    assert (east["y"], south["x"]) == (corner["y"], corner["x"])
    assert east["x"] - corner["x"] == pytest.approx(
        (south["y"] - corner["y"]) * 8 / 6 * np.cos(np.radians(53))
    )
    assert "Natural Earth" in page.inner_text("footer")

    box = page.locator("#scene").bounding_box()
    page.mouse.move(box["x"] + 300, box["y"] + 300)
    page.mouse.down()
    page.mouse.move(box["x"] + 340, box["y"] + 280)
    page.mouse.up()
    assert pixel(page, 0) == pytest.approx({"x": corner["x"] + 40, "y": corner["y"] - 20})
    assert page.locator("#leaders").is_visible()  # A drag is no click.
    page.mouse.wheel(0, -200)
    settle(page)
    assert page.evaluate("scene.transform.k") == 1  # The wheel alone is the page's.
    page.keyboard.down("Control")
    page.mouse.wheel(0, -20)
    page.keyboard.up("Control")
    settle(page)
    assert page.evaluate("scene.transform.k") > 1
    page.locator("#scene").click(position=pixel(page, 8))
    assert page.inner_text("#node-name") == "lat 54, lon 0"
    assert rows(page, "drivers")[0][0] == "lat 54, lon 358"


def test_an_arrow_is_painted_and_its_head_is_at_the_target(show):
    _, model = cgp.simulate("kr", nodes=3, steps=5)
    edge = {"source": ("edge", [0]), "target": ("edge", [1]), "weight": ("edge", [0.5])}
    places = {"x": ("node", [0.0, 1.0, 0.5]), "y": ("node", [0.0, 0.0, -0.3])}
    page = show(model.drop_dims("edge").assign(edge).assign_coords(places))
    settle(page)
    blue_near = """([node, beside]) => {
        const [x, y] = scene.pixel(node);
        const { data } = scene.pen.getImageData(x + beside, y - 8, 12, 16);
        return data.filter((value, at) => at % 4 === 2 && value > data[at - 2] + 100).length;
    }"""
    tail, head = page.evaluate(blue_near, [0, 6]), page.evaluate(blue_near, [1, -18])
    assert 0 < 1.3 * tail < head
    assert page.is_disabled("#rate")
    assert page.is_disabled("#show-links")


@pytest.mark.slow
def test_a_large_graph_says_what_is_left_out(show, monkeypatch):
    monkeypatch.setattr(explorer, "MOST_EDGES", 110_000)
    _, model = cgp.simulate("kr", nodes=20_000, steps=5)
    page = show(model.assign_coords(x=model["node"] % 200, y=model["node"] // 200))
    settle(page)
    assert "110,000 edges" in page.inner_text("#count")
    assert "leaves out 10,000 more edges, the weakest" in page.inner_text("#count")
    assert "strongest of 110,000 edges in view" in page.inner_text("#drawn")
    assert page.locator("tr").count() < 300
    page.fill("#search", "12345")
    page.keyboard.press("Enter")
    kept = cgp.edges(model, details=True).sort_values("strength", key=abs).tail(110_000)
    assert {int(row[0]) for row in rows(page, "drivers")} == {
        *kept.query("target == 12345")["source"]
    }
    settle(page)
    assert page.evaluate("scene.transform.k") > 10  # close enough to tell its neighbours apart


def test_edges_beyond_the_limit_are_the_least_sure(show, fitted, monkeypatch):
    monkeypatch.setattr(
        explorer, "MOST_EDGES", len(sure := cgp.edges(fitted, 0.0001, details=True))
    )
    page = show(fitted)
    assert "leaves out" in page.inner_text("#count")
    page.fill("#rate", "0")
    assert "leaves out" not in page.inner_text("#count")
    assert_lists(rows(page, "edges"), sure, ["source", "target"])
    page.get_by_role("button", name="estimate").click()
    weights = [float(row[2]) for row in rows(page, "edges")]
    assert weights == sorted(weights)


@pytest.mark.slow
def test_a_model_with_no_edge_and_no_trust_says_so(show, series):
    page = show(cgp.fit(series[:10], lambda1=99.0, lags=1))
    assert "0 edges. The q-values cannot be trusted" in page.inner_text("#count")
    assert page.inner_text("#trust .headline") == "No"
    assert page.inner_text("#prediction .headline") == "Not measured"


@pytest.mark.slow
def test_two_reports_work_side_by_side_in_a_notebook(browser, fitted, tmp_path):
    notebook = tmp_path / "notebook.html"
    notebook.write_text("<meta charset=utf-8>" + 2 * cgp.report(fitted)._repr_html_(), "utf-8")
    with opened(browser, notebook) as page:
        first, second = (frame.content_frame for frame in page.locator("iframe").all())
        first.locator("#search").fill(HOSTILE[0])
        first.locator("#search").press("Enter")
        assert_selected(first, fitted, HOSTILE[0])
        assert second.locator("#leaders").is_visible()


@pytest.mark.slow
def test_a_picked_edge_shows_its_doubts_and_stand_ins(show, doubtful):
    model = doubtful
    page, table = show(model), cgp.edges(model, 0.05, details=True, sort="strength")
    assert [row[-1] for row in rows(page, "edges")] == [own or "firm" for own in table["doubt"]]
    assert not page.locator("#firm.good, #trust.good").count()
    page.locator("#edges button", has_text="another series").first.click()
    edge = table[table["stand_ins"].map(len) > 0].iloc[0]
    assert edge["doubt"] in page.inner_text("#edge")
    assert page.locator("#stand-ins button").all_text_contents() == list(edge["stand_ins"])
    page.check("#only-firm")
    assert page.inner_text("#edge") == ""
    assert_lists(rows(page, "edges"), table[table["doubt"] == ""], ["source", "target"])


def test_regions_are_patches_under_their_names(show):
    model = cgp.fit(field := smooth_field(0, steps=200), regions=4)
    page, name = show(model, data=field), str(model["node"].values[0])
    page.locator("canvas").first.click(position=pixel(page, 0))
    assert page.get_by_role("heading", name=name).is_visible()
    colours = """() => {
        const canvas = document.querySelector("canvas"), { width, height } = canvas;
        const image = canvas.getContext("2d").getImageData(0, 0, width, height);
        const pixels = new Uint32Array(image.data.buffer);
        const counts = new Map();
        for (const pixel of pixels) counts.set(pixel, (counts.get(pixel) ?? 0) + 1);
        return [...counts.values()].filter(count => count > pixels.length / 30).length;
    }"""
    assert page.evaluate(colours) == 4 + 1  # with the background


@pytest.mark.slow
def test_controls_words_and_tables_follow_one_state(show, doubtful):
    page, firm = show(doubtful), cgp.edges(doubtful, firm=True, details=True)
    first = page.inner_text("#count"), rows(page, "edges")
    page.locator("#edges th button", has_text="estimate").click()
    page.check("#only-firm")
    assert page.inner_text("#edges th[aria-sort=ascending]").startswith("estimate")
    for stop in ("8", "9"):
        page.fill("#rate", stop)
        assert_lists(rows(page, "edges"), firm, ["source", "target"])
        assert "no other explanation" in page.inner_text("#count")
    page.fill("#search", NAMES[5])
    page.keyboard.press("Enter")
    assert "None is firm" in page.inner_text("#drivers")

    page.click("#reset")
    assert (page.inner_text("#count"), rows(page, "edges")) == first
    # What a browser does after Back: it ticks the switch, and sends no change.
    page.evaluate("firmSwitch.checked = true; dispatchEvent(new Event('pageshow'))")
    assert not page.is_checked("#only-firm")


@pytest.mark.slow
def test_a_firm_edge_is_picked_from_its_row_or_its_arrow(show, doubtful):
    page, edges = show(doubtful), cgp.edges(doubtful, firm=True, details=True)
    edge = edges.set_index(["source", "target"]).loc[NAMES[6], NAMES[7]]
    page.locator("#edges tr", has_text=NAMES[7]).get_by_title("Show this edge").first.click()
    about = page.inner_text("#edge")
    assert about.startswith(f"{NAMES[6]} \u2192 {NAMES[7]}: estimate {edge['estimate']:.3g} (95%")
    assert about.endswith("It is firm.")

    page.click("#reset")
    settle(page)
    x, y = page.evaluate("""() => {
        const [from, to] = [scene.pixel(6), scene.pixel(7)], bend = Scene.bendOf(from, to);
        return [0, 1].map(axis => (from[axis] + 2 * bend[axis] + to[axis]) / 4);
    }""")
    page.locator("#scene").click(position={"x": x, "y": y})
    assert page.inner_text("#edge") == about


@pytest.mark.slow
def test_the_shown_edges_and_the_picture_can_be_downloaded(show, fitted):
    names = {NAMES[6]: "=1+1"}
    model = fitted.assign_coords(node=[names.get(name, name) for name in NAMES])
    page, table = show(model), cgp.edges(model, 0.05, details=True, sort="strength")

    def download(kind):
        with page.expect_download() as started:
            page.click(f"#save-{kind}")
        return started.value.path()

    saved, ends = pd.read_csv(download("csv")), ["source", "target"]
    assert saved[ends].values.tolist() == table[ends].replace("=1+1", "'=1+1").values.tolist()
    figures = ["estimate", "lower", "upper", "lag"]
    np.testing.assert_allclose(saved[figures], table[figures], rtol=1e-4)
    drawing = ElementTree.parse(download("svg"))
    assert {"raises", "lowers", HOSTILE[2]} <= {own.text for own in drawing.findall(".//{*}text")}
    assert not drawing.findall(".//{*}script")
    with download("png").open("rb") as file:
        red, _, blue = np.moveaxis(matplotlib.image.imread(file)[..., :3], -1, 0)
    assert (blue[:-100] > red[:-100] + 0.3).sum() > 1000  # arrows, above the legend


@pytest.mark.slow
def test_the_first_screen_shows_the_bulk_of_the_graph_and_a_phone_fits(show, rng, tmp_path):
    values = rng.standard_normal((400, 36))
    values[1:, 6:12] += 0.5 * values[:-1, :6]
    values[100:140, 3] = np.nan
    pd.DataFrame(values).add_prefix("site ").to_csv(file := tmp_path / "sites.csv")
    places = {"x": np.arange(36.0) % 6, "y": np.arange(36.0) // 6}
    places["x"][20] = 500
    model = cgp.fit(file).assign_coords({axis: ("node", own) for axis, own in places.items()})
    page = show(model, data=file)
    page.set_viewport_size({"width": 1280, "height": 800})
    settle(page)
    assert page.title().startswith("sites.csv")
    assert str(tmp_path) not in page.content()
    assert "40 missing" in page.inner_text("#understood .headline")
    assert page.locator("#scene").bounding_box()["y"] < 400
    assert pixel(page, 1)["x"] - pixel(page, 0)["x"] > 50
    assert "Out of view: 1 node" in page.inner_text("#drawn")

    page.set_viewport_size({"width": 390, "height": 800})
    settle(page)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    lines = """cells => cells.map(cell => {
        const text = document.createRange();
        text.selectNodeContents(cell);
        return text.getClientRects().length;
    })"""
    assert set(page.locator("#edges td.number:not(:has(button))").evaluate_all(lines)) == {1}
