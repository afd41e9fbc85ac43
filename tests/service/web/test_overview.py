"""What needs attention, and finding it."""

import time

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.rig.servers import Service, until

SENSORS = [f"Überdruck {i}" for i in range(10)] + [f"flow {i}" for i in range(4)]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """130 streams in alarm, of which the last is critical; a stale one; and two groups in alarm."""
    random, times = np.random.default_rng(0), time.time() // 60 * 60 - 60 * np.arange(40)[::-1]
    with Service(tmp_path_factory.mktemp("site")) as service:
        service.calibrate("old", random.normal(size=300))
        exported = service.get("/v1/streams/old/export")
        service.send("old", [0.0] * 3, times[:3] - 7 * 86400)
        for i in range(130):
            service.post(f"/v1/streams/s{i:03}/import", exported)
            if i == 129:
                service.http.patch("/v1/streams/s129", json={"bounds": {"high": 6}})
            service.send(f"s{i:03}", np.repeat([0, 8], 20) + random.normal(size=40) / 9, times)
        for name, members, odd in (("boiler", SENSORS, 10), ("pods", list("abcde"), 1)):
            sample = {each: random.normal(50, size=400) for each in members}
            service.post(f"/v1/groups/{name}/calibration", {"sample": sample, "peers": odd == 1})
            for row, at in enumerate(times):
                shifted = 50 + 20 * (row >= 20) * (np.arange(len(members)) < odd)
                values = dict(zip(members, random.normal(shifted), strict=True))
                service.post(f"/v1/groups/{name}/observations", {"values": values, "timestamp": at})
        until(lambda: len(service.get("/v1/fleet")["open"]) == 132)
        yield service


def test_the_critical_come_first_and_every_incident_can_be_reached(page, site):
    page.goto(site.url)
    incidents = page.locator("section", has_text="Open incidents")
    expect(incidents.locator("td").first).to_have_text("s129")
    expect(incidents).to_contain_text("began together")
    while incidents.locator("button.more").count():
        incidents.locator("button.more").first.click()
    expect(incidents.locator("td a")).to_have_count(132)


def test_a_stream_whose_last_value_is_a_week_old_is_shown_with_its_age(page, site):
    page.goto(site.url)
    row = page.locator("section", has_text="Gone or stale").locator("tr:has(td)")
    expect(row).to_contain_text(["stale7 days ago"])


@pytest.mark.parametrize("typed", ["überdruck", "boil flow"])
def test_a_search_finds_a_group_by_its_members(page, site, typed):
    page.goto(site.url)
    page.fill("#search", typed)
    expect(page.locator("#streams b")).to_have_text(["boiler"])


@pytest.mark.parametrize("screen", ["phone"])
def test_on_a_phone_search_is_on_top_and_back_returns_to_it(page, site):
    page.goto(site.url)
    expect(page.locator("#search")).to_be_in_viewport()
    page.fill("#search", "s0")
    page.locator("#streams a", has_text="s060").tap()
    expect(page.locator("h1")).to_have_text("s060")
    page.go_back()
    expect(page.locator("#search")).to_have_value("s0")
    expect(page.locator("#streams a", has_text="s060")).to_be_in_viewport()


def test_each_of_ten_suspects_can_be_seen(page, site):
    page.goto(f"{site.url}/#group=boiler")
    expect(page.locator(".finding td[data-head=Suspect]")).to_have_count(10)
    page.locator("section", has=page.locator(".charts")).locator("button.more").click()
    expect(page.locator(".chart.member")).to_have_count(10)


def test_peers_are_drawn_together_with_the_odd_one_marked(page, site):
    page.goto(f"{site.url}/#group=pods")
    expect(page.locator(".legend").first).to_contain_text("a4 peers")
    assert page.locator(".chart path.odd").count() == 1
