"""Calibrating from the page."""

import pytest
from playwright.sync_api import expect


@pytest.fixture
def choose(page, signed_in, tmp_path, random):
    page.click("text=Calibrate from CSV")

    def chosen(name, series=("",)):
        rows = [
            f"{1_700_000_000 + 60 * i},{random.normal()}{each and ','}{each}"
            for i in range(500)
            for each in series
        ]
        (tmp_path / name).write_text("\n".join([f"time,value{series[0] and ',series'}", *rows]))
        page.set_input_files("[name=file]", tmp_path / name)
        return tmp_path / name

    return chosen


def test_the_name_follows_a_second_file(page, choose):
    choose("first.csv")
    choose("second.csv")
    expect(page.locator("[name=stream]")).to_have_value("second")


@pytest.mark.parametrize("screen", ["desktop", "phone"])
def test_recalibrating_keeps_and_shows_the_settings(page, choose, guarded, random):
    guarded.calibrate("api", random.normal(size=500), adapt=True, spike=True)
    choose("api.csv")
    page.click("text=Preview")
    expect(page.locator("[name=adapt]")).to_be_checked()
    page.click("button:text-is('Save')")
    expect(page.locator("h1")).to_have_text("api")
    status = guarded.status("api")
    assert (status["version"], status["adapt"], status["settings"]["spike"]) == (2, True, True)


def test_a_level_is_read_as_it_was_meant(page, choose):
    choose("a.csv")
    meant = {"1,5d": 2160, "10.000": 10_000, "30 days": 43_200, "20000 observations": 20_000}
    for typed, observations in meant.items():
        page.fill("[name=level]", typed)
        with page.expect_response("**/calibration?*") as answer:
            page.click("text=Preview")
        assert answer.value.json()["false_alarm"]["arl0"] == observations


def test_a_file_of_several_series_offers_a_choice(page, choose):
    choose("a.csv", ("east", "west"))
    page.click("text=Preview")
    expect(page.locator("main .error")).not_to_contain_text("--")
    page.click("button:text-is('west')")
    expect(page.locator(".calibration")).to_contain_text("Fitted to 500 values")


def test_a_file_that_has_changed_must_be_chosen_again(page, choose):
    choose("a.csv").unlink()
    page.click("text=Preview")
    expect(page.locator("main .error")).to_contain_text("Choose it again")
