"""An alarm on the page: its link, its chart, and what can be done about it."""

import re
import time
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.rig.browsers import behind_a_proxy, tab_to, touch

both_screens = pytest.mark.parametrize("screen", ["desktop", "phone"])


@pytest.fixture
def alarm(guarded, random):
    """An open alarm at the end of ten hours of values."""
    times = time.time() // 60 * 60 - 60 * np.arange(600)[::-1]
    guarded.calibrate("api", random.normal(size=500), spike=True, adapt=True)
    (found,) = guarded.send("api", random.normal(np.repeat([0, 9], [580, 20])), times)["alarms"]
    return found


@pytest.fixture
def at_the_alarm(page, signed_in, guarded, request):
    page.goto(request.getfixturevalue("alarm")["url"])
    expect(page.locator(".finding")).to_be_visible()


def chart(page):
    page.locator(".chart > svg").scroll_into_view_if_needed()
    box = page.locator(".chart > svg").bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + 80


def shown_range(page):
    fields = parse_qs(urlsplit(page.evaluate("location.href")).fragment)
    return float(fields["from"][0]), float(fields["to"][0])


@pytest.mark.usefixtures("at_the_alarm")
def test_an_unknown_alarms_link_offers_no_other_to_dismiss(page, alarm):
    page.goto(alarm["url"].replace(alarm["id"], "nothing"))
    expect(page.locator("main .error")).to_contain_text("nothing, is not among those")
    assert (
        page.locator("text=False alarm >> visible=true").and_(page.locator("button")).count() == 0
    )


@pytest.mark.usefixtures("signed_in")
def test_a_link_to_an_alarm_older_than_the_newest_200_judges_that_one(page, guarded, random):
    guarded.calibrate("busy", random.normal(size=500), after_alarm="restart", adapt=False)
    first, *later = guarded.send("busy", [40.0] * 900)["alarms"]
    assert len(later) > 200
    page.goto(first["url"])
    page.click("button:text-is('False alarm')")
    expect(page.locator(".verdict")).to_contain_text("called false")
    assert [a["id"] for a in guarded.alarms("busy") if a.get("verdict")] == [first["id"]]


@both_screens
@pytest.mark.usefixtures("at_the_alarm")
def test_a_verdict_has_a_comment_and_an_undo(page, guarded, alarm):
    page.fill("[name=comment]", "the backup")
    page.click("button:text-is('False alarm')")
    page.click("text=Undo")
    expect(page.locator(".verdict")).to_have_count(0)
    page.click("button:text-is('True alarm')")
    expect(page.locator(".verdict")).to_contain_text("called true")
    assert guarded.get(f"/v1/alarms/{alarm['id']}")["verdict"] == "true"


@both_screens
def test_a_read_tokens_refusal_stays_beside_its_action_until_dismissed(page, guarded, alarm):
    page.goto(alarm["url"])
    page.fill("#token", "wrong")
    page.keyboard.press("Enter")
    expect(page.locator("#refused")).to_be_visible()
    page.fill("#token", "read")
    page.keyboard.press("Enter")
    page.click("button:text-is('False alarm')")
    expect(page.locator(".finding .error")).to_contain_text("can only look")
    guarded.send("api", [9.0], [time.time()])
    expect(page.locator("main")).to_contain_text("601 observations")
    expect(page.locator(".finding .error")).to_be_in_viewport()
    page.click("text=Dismiss")
    expect(page.locator(".finding .error")).to_have_count(0)
    page.click("text=Sign out")
    expect(page.locator("#sign-in")).to_be_visible()


def test_behind_a_prefix_a_hung_service_gets_a_banner_with_the_time_shown(page, guarded, alarm):
    with behind_a_proxy(guarded.url, "/tools/tocsin") as (url, answering):
        page.goto(f"{url}#stream=api")
        page.fill("#token", "full")
        page.keyboard.press("Enter")
        page.click("button:text-is('True alarm')")
        expect(page.locator(".verdict")).to_be_visible()
        answering.clear()
        expect(page.locator("#trouble")).to_contain_text("not answering. What is shown is from")
        answering.set()
        expect(page.locator("#trouble")).to_be_hidden()


@pytest.mark.usefixtures("at_the_alarm")
def test_the_mouse_zooms_and_pans_and_the_address_keeps_the_range(page):
    x, y = chart(page)
    page.mouse.move(x, y)
    page.mouse.wheel(0, -100)
    page.wait_for_url(re.compile("from="))
    start, end = shown_range(page)
    page.mouse.down()
    page.mouse.move(x + 200, y, steps=4)
    page.mouse.up()
    earlier, until = shown_range(page)
    assert earlier < start
    assert until - earlier == pytest.approx(end - start, abs=0.01)
    ticks = page.locator(".chart text", has_text=":")
    times = ticks.all_text_contents()
    assert times
    page.reload()
    expect(ticks).to_have_text(times)


@pytest.mark.usefixtures("at_the_alarm")
def test_the_keyboard_zooms_pans_and_reads_values(page):
    tab_to(page, "Hour")
    page.keyboard.press("Enter")
    tab_to(page, "Charts")
    page.keyboard.press("+")
    start, end = shown_range(page)
    page.keyboard.press("ArrowLeft")
    assert (end - start, shown_range(page)[0]) == (1800, start - 450)
    page.keyboard.press("Shift+ArrowLeft")
    expect(page.locator(".legend")).to_contain_text(re.compile(r"value \D?\d"))


@pytest.mark.parametrize("screen", ["phone"])
@pytest.mark.usefixtures("at_the_alarm")
def test_a_tapped_value_outlasts_a_refresh_and_fingers_zoom_and_pan(page, guarded):
    x, y = chart(page)
    page.touchscreen.tap(x, y)
    read = page.locator(".legend span").first.text_content()
    guarded.send("api", [9.0], [time.time() + 60])
    expect(page.locator("main")).to_contain_text("601 observations")
    assert re.search(r"\d", read)
    expect(page.locator(".legend span").first).to_have_text(read)
    x, y = chart(page)
    touch(page, y, (x - 30, x - 90), (x + 30, x + 90))
    start, end = shown_range(page)
    assert end - start < 2400
    touch(page, y, (x, x + 100))
    assert shown_range(page)[0] < start


@both_screens
@pytest.mark.usefixtures("at_the_alarm")
def test_editing_settings_keeps_the_others_and_draws_a_bound(page, guarded):
    page.click("text=Settings…")
    page.fill("dialog [name=high]", "1.500")
    page.click("dialog >> text=Save")
    expect(page.locator("dialog .error")).to_contain_text("Upper bound: is 1.500 meant as 1500")
    page.fill("dialog [name=high]", "7,5")
    page.click("dialog button.primary")
    expect(page.locator(".chart line.bound")).to_have_count(1)
    settings = guarded.status("api")["settings"]
    assert (settings["bounds"]["high"], settings["adapt"], settings["spike"]) == (7.5, True, True)


@pytest.mark.usefixtures("at_the_alarm")
def test_ending_maintenance_asks_first_and_keeps_its_past(page, guarded):
    window = {"streams": ["ap?"], "start": time.time() - 900, "end": time.time() + 900}
    guarded.post("/v1/maintenance", window | {"reason": "new disks"})
    page.click("text=End…")
    expect(page.locator("dialog")).to_contain_text("everything that it covers: ap?")
    page.click("text=End it")
    expect(page.locator("tr", has_text="new disks").first).to_contain_text("over")
    expect(page.locator(".chart rect.window")).to_be_visible()


@pytest.mark.usefixtures("at_the_alarm")
def test_an_annotation_is_drawn_and_listed(page, guarded):
    note = {"streams": ["api"], "text": "<b>v2 deployed", "timestamp": time.time() - 1500}
    guarded.post("/v1/annotations", note)
    expect(page.locator(".chart line.note", has_text="<b>v2 deployed")).to_have_count(1)
    expect(page.locator("main")).to_contain_text("<b>v2 deployed")


@pytest.mark.usefixtures("signed_in")
def test_a_small_change_in_a_large_value_is_shown_with_enough_digits(page, guarded, random):
    guarded.calibrate("pressure", random.normal(1000.2, 0.01, 500))
    (alarm,) = guarded.send("pressure", [1000.4] * 30)["alarms"]
    page.goto(alarm["url"])
    expect(page.locator(".finding")).to_contain_text("1,000.4")
