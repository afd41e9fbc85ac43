import subprocess
import sys
import time

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.rig import exporter
from tests.rig.browsers import tab_to
from tests.rig.servers import Service, until

MARKUP = "<img src=x onerror=alert(1)> & <b>bold"
NAME = "z" + MARKUP


@pytest.fixture
def previewed(page, signed_in, tmp_path, random):
    page.click("text=Calibrate from CSV")
    (tmp_path / "a.csv").write_text("value\n" + "\n".join(map(str, random.normal(size=500))))
    page.set_input_files("[name=file]", tmp_path / "a.csv")
    page.fill("[name=stream]", NAME)
    page.click("text=Preview")


@pytest.fixture
def at_an_alarm(page, signed_in, guarded, random):
    guarded.calibrate(NAME, random.normal(size=500))
    (alarm,) = guarded.send(NAME, random.normal(np.repeat([0, 4], 50)))["alarms"]
    page.goto(alarm["url"])


@pytest.mark.usefixtures("previewed")
def test_a_preview_shows_the_promise_and_stores_nothing(page, guarded):
    expect(page.locator(".promise")).to_contain_text("one false alarm in 10,000")
    assert len(guarded.get("/v1/streams")["streams"]) == 1


@pytest.mark.usefixtures("previewed")
def test_saving_an_upload_opens_its_stream(page):
    page.click("button:has-text('Save')")
    expect(page.locator("h1")).to_have_text(NAME)


@pytest.mark.usefixtures("at_an_alarm")
def test_an_alarms_link_marks_it_and_its_onset(page):
    expect(page.locator(".chart text.mark")).to_have_text(["alarm", "onset"])


@pytest.mark.usefixtures("at_an_alarm")
def test_streams_in_alarm_are_listed_first(page):
    expect(page.locator("#streams b")).to_have_text([NAME, "calm"])


@pytest.mark.usefixtures("at_an_alarm")
def test_a_search_narrows_the_list_in_any_case(page):
    expect(page.locator("#streams b")).to_have_count(2)
    page.fill("#search", "CAL")
    expect(page.locator("#streams b")).to_have_text(["calm"])


@pytest.mark.usefixtures("at_an_alarm")
def test_markup_in_a_name_is_shown_as_text(page):
    expect(page.locator("h1")).to_have_text(NAME)
    expect(page.locator("#streams b")).to_have_count(2)
    assert page.locator("img").count() == 0


def hold(page, path):
    """Keeps back the next request for a path. The result sends it, and lets the page deal with it."""
    held = []
    page.route(f"**{path}", lambda route: route.continue_() if held else held.append(route))

    def release():
        until(lambda: page.wait_for_timeout(10) or held)
        with page.expect_request_finished(lambda request: request == held[0].request):
            held[0].continue_()
        page.evaluate("async () => { await fetch('healthz'); await fetch('healthz'); }")

    return release


def test_a_refusal_from_before_signing_in_does_not_sign_out(page, guarded):
    release = hold(page, "/v1/fleet")
    page.goto(guarded.url)
    page.fill("#token", "full")
    page.click("text=Open")
    expect(page.locator("main h2").first).to_have_text("Open incidents")
    release()
    assert page.locator("#panes").is_visible()
    assert page.locator("#sign-in").is_hidden()
    assert page.locator("#trouble").is_hidden()


@pytest.mark.usefixtures("signed_in")
def test_a_late_answer_about_a_missing_stream_leaves_the_next_view_alone(page, guarded):
    releases = [hold(page, f"/v1/streams/gone{more}") for more in ("", "/alarms?*")]
    with page.expect_request("**/v1/streams/gone"):
        page.goto(f"{guarded.url}/#stream=gone")
    page.click("text=Calibrate from CSV")
    page.fill("[name=stream]", "typed")
    for release in releases:
        release()
    assert page.locator("main .error").count() == 0
    assert page.input_value("[name=stream]") == "typed"


def test_a_report_stands_alone(page, tmp_path, random):
    file = tmp_path / f"{MARKUP}.csv"
    file.write_text("\n".join(map(str, random.normal(np.repeat([0, 4], [700, 50])))))
    subprocess.run(
        [sys.executable, "-m", "service.cli", "replay", file, "--report", tmp_path / "r.html"],
        check=True,
    )
    page.goto((tmp_path / "r.html").as_uri())
    expect(page.locator("h1")).to_have_text(file.name)
    expect(page.locator(".chart line.raised")).to_have_count(1)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Two hosts as groups, of which one is in alarm; a third as streams; and an unwatched stream."""
    config = """
        groups = [{ by = ["job", "instance"], labels = { job = "node" }, warmup = 200 }]
        streams = [{ warmup = 200 }]
    """
    random, times = np.random.default_rng(0), time.time() // 15 * 15 - 15 * np.arange(400)[::-1]
    with Service(tmp_path_factory.mktemp("fleet"), config=config) as service:
        for host, job in (("web-1:9100", "node"), ("db-1:9100", "node"), ("edge-1:9100", "edge")):
            series = []
            for i, labels in enumerate(exporter.labels(host, job)):
                values = random.normal(
                    50 + 20 * (np.arange(400) >= 380) * (i in (2, 7) and host != "web-1:9100")
                )
                series.append(
                    (
                        labels,
                        values.cumsum() if labels["__name__"].endswith("_total") else values,
                        times,
                    )
                )
            service.write(*series)
        service.send("stopped.clock", range(30), [5] * 30)
        until(lambda: len(service.get("/v1/fleet")["open"]) == 3)
        yield service


@pytest.fixture
def at_the_groups_alarm(page, fleet):
    page.goto(fleet.url)
    page.locator("main a", has_text="db-1").first.click()
    expect(page.locator(".finding")).to_be_visible()


def test_the_page_opens_with_what_needs_attention(page, fleet):
    page.goto(fleet.url)
    expect(page.locator("main h2")).to_contain_text(
        ["Open incidents", "Not watched as asked", "Noisiest"]
    )
    expect(page.locator("main td").first).to_contain_text("db-1")


def test_a_search_by_label_finds_a_hosts_streams(page, fleet):
    page.goto(fleet.url)
    page.fill("#search", "job=edge mode=idle")
    expect(page.locator("#streams b")).to_have_count(2)


@pytest.mark.parametrize("width", [1280, 375])
@pytest.mark.parametrize("link", [None, "db-1", "overlay2"])
def test_long_names_are_whole_and_overflow_nothing(page, fleet, width, link):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(fleet.url)
    expect(page.locator("main td").first).to_be_visible()
    if link:
        page.locator("main a", has_text=link).first.click()
        expect(page.locator(".chart svg").first).to_be_visible()
    boxes = "[...document.querySelectorAll('html, .card, #streams b')]"
    cut = f"{boxes}.filter(e => e.scrollWidth > e.clientWidth + 1)"
    assert page.evaluate(f"{cut}.map(e => e.outerHTML.slice(0, 80))") == []


@pytest.mark.usefixtures("at_the_groups_alarm")
def test_an_alarm_shows_its_suspects_charts_with_their_bands(page):
    expect(page.locator(".chart.member path.band").nth(1)).to_be_visible()


@pytest.mark.usefixtures("at_the_groups_alarm")
def test_a_verdict_is_given_and_taken_back_by_keyboard(page):
    tab_to(page, "True alarm")
    for pressed in ("true", "false"):
        page.keyboard.press("Enter")
        expect(page.locator("button", has_text="True alarm")).to_have_attribute(
            "aria-pressed", pressed
        )


@pytest.mark.usefixtures("at_the_groups_alarm")
def test_maintenance_is_started_by_keyboard(page, fleet):
    tab_to(page, "Maintenance")
    page.keyboard.press("Enter")
    page.keyboard.press("Tab")
    page.keyboard.type(f"{MARKUP}\n")
    expect(page.locator("td[data-head=Reason]")).to_have_text(MARKUP)
    assert len(fleet.get("/v1/maintenance")["windows"]) == 1


def test_a_window_is_drawn(page, fleet):
    window = {"streams": ["*web-1*"], "start": time.time() - 900, "end": time.time() - 300}
    fleet.post("/v1/maintenance", window)
    page.goto(fleet.url)
    page.locator("#streams a", has_text="web-1").click()
    expect(page.locator(".chart rect.window")).to_be_visible()
