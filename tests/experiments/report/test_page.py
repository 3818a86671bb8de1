"""The report, used in a browser with no network."""

import shutil

import numpy as np
import pyarrow.compute as pc
import pytest
from playwright.sync_api import sync_playwright

from benchmarks import interchange
from tests.support import finish, roadfuse, start, table

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")]
NAME = "<script>document.title='x'</script><a href='y'>z</a>"


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """An hour in mph, with coordinates and a queue behind mile 12. The station with that name reads nonsense."""
    folder, random = tmp_path_factory.mktemp("page"), np.random.default_rng(0)
    rows = ["station,start,postmile,latitude,longitude,speed_mph,flow_veh_h"]
    for minute in range(60):
        for at, mile in enumerate(np.arange(10, 14, 0.5)):
            speed = (
                random.uniform(1, 99) if at == 6 else random.normal(15 if 11 <= mile <= 12 and minute > 20 else 62, 1)
            )
            place = f"{mile},{37 + mile / 69},-122"
            rows.append(
                f"{NAME if at == 6 else at},2024-05-01 08:{minute:02},{place},{speed:.1f},{random.poisson(50) * 60}"
            )
    (folder / "loops.csv").write_text("\n".join(rows))
    flags = ("--direction", "increasing", "--particles", 128, "--engine", "inline")
    assert "postmile 12." in finish(start("estimate", "--loops", folder / "loops.csv", *flags, "--out", folder / "out"))
    return folder / "out"


@pytest.fixture(scope="module")
def open_report(tmp_path_factory):
    trouble = []

    def opened(folder):
        page = browser.new_page(offline=True, timezone_id="Asia/Tokyo")
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("request", lambda request: request.url.startswith("http") and trouble.append(request.url))
        page.goto(f"file://{shutil.copy(folder / 'report.html', tmp_path_factory.mktemp('alone'))}")
        page.wait_for_selector("#explorer.ready", state="attached")
        return page

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield opened
        assert trouble == []


@pytest.fixture(scope="module")
def page(done, open_report):
    return open_report(done)


def drawn(page, node, what):
    return page.evaluate(f"document.querySelector('{node}').{what}")


def test_the_map_shows_each_table_in_the_user_s_units_and_clock(page, done):
    for view, name, quantity, column, size in (
        ("In real time", "estimate", "density", "density_veh_km", 1 / 1.609344),
        ("With hindsight", "hindsight", "speed", "speed_m_s", 0.44704),
    ):
        page.select_option("#view", view)
        page.select_option("#quantity", quantity)
        stored = table(done, name)[column].to_numpy() / size
        assert np.array(drawn(page, "#map", "data[0].z")).T.ravel() == pytest.approx(stored, abs=0.02 * stored.max())
    assert drawn(page, "#map", "data[0].x[0]") == "2024-05-01 08:00:30"


def test_hovering_names_a_value_and_clicking_shows_that_place(page):
    before = page.text_content("#place-title")
    page.hover("#map", position={"x": 300, "y": 420}, force=True)
    assert "mph" in page.wait_for_selector("#map .hovertext").text_content()
    page.click("#map", position={"x": 300, "y": 420}, force=True)
    page.wait_for_selector("#place-title:has-text('postmile 10.')")
    assert before.startswith("At postmile 12.") and "90% interval" in page.text_content("#place")


def test_a_sensor_shows_why_it_was_rejected_and_its_name_stays_text(page):
    page.select_option("#sensor", "loop 1")
    page.click("button[data-kind=loop]")
    assert NAME in page.text_content("#sensor-title") and NAME in page.text_content(".answers")
    assert "Why: marked as faulty (120)" in page.text_content("#sensor-why")
    point = drawn(page, "#map", "data[1].customdata").index(f"loop {NAME}")
    page.evaluate(f"Plotly.Fx.hover('map', [{{curveNumber: 1, pointNumber: {point}}}], 'x2y')")
    assert page.wait_for_selector("#map .hovertext:has-text('script')").text_content() == NAME
    assert (
        page.title().endswith("report")
        and page.locator("script").count() == 2
        and not page.locator("a[href=y]").count()
    )


def test_the_slider_moves_the_road_through_time(page):
    slowest = []
    for moment in ("5", "110"):
        page.fill("#moment", moment)
        slowest.append(min(drawn(page, "#road", "data[0].marker.color")))
    assert slowest[0] > 50 > 25 > slowest[1] and "08:55" in page.text_content("#road-title")
    assert np.ptp(drawn(page, "#road", "data[0].y")) == pytest.approx(3.5, abs=0.3)


def test_it_fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 640})
    page.reload()
    page.wait_for_selector("#explorer.ready")
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_network_s_map_opens_each_road_s_own_page(open_report, tmp_path):
    """A queue on B spills over the connector onto A."""
    interchange.scenario(tmp_path)
    (links := tmp_path / "links.csv").write_text(links.read_text().replace("A to B,", f"{NAME},", 2))
    flags = (
        "--gate",
        "trust",
        "--interval",
        60,
        "--set",
        "time.duration_s=3600",
        "--engine",
        "inline",
        "--particles",
        64,
    )
    assert "spilling from <script>" in roadfuse("run", tmp_path, *flags, "--out", tmp_path / "out", draw=True)
    page, estimate = open_report(tmp_path / "out"), table(tmp_path / "out", "estimate")
    pictures = {
        page.fill("#network-moment", moment) or drawn(page, "#network-map", "toDataURL()") for moment in ("1", "59")
    }
    assert len(pictures) == 2 and page.text_content("#network-time") == "01:00"
    page.click("#network-map", position={"x": 60, "y": 360})
    page.wait_for_selector("#map .hm")
    assert page.url.endswith("#road=A") and not page.is_visible("#network-map")
    text = page.inner_text(".road-page:not([hidden])")
    assert "12.0 km long" in text and "of A, spilling from <script>" in text and "of B" not in text
    stored = estimate.filter(pc.field("road") == "A")["speed_m_s"].to_numpy() * 3.6
    assert np.array(drawn(page, "#map", "data[0].z")).T.ravel() == pytest.approx(stored, abs=1)
    page.go_back()
    page.select_option("#road-name", "2")
    assert page.wait_for_selector(".road-page:not([hidden]) h2:has-text('script')").text_content() == NAME
    page.click(".road-page:not([hidden]) a")
    name = page.locator("button[data-kind=loop]").last.text_content()
    page.locator("button[data-kind=loop]").last.click()
    page.wait_for_selector(f"#sensor-title:has-text('{name}')")
