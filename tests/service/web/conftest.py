import pytest
from playwright.sync_api import expect, sync_playwright

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
# Each window would load its address bar's menus and start a spare process, which costs more than a test.
UNUSED = "WebUIOmniboxPopup WebUIOmniboxAimPopup SpareRendererForSitePerProcess"
# Chromium heeds only its last --disable-features, so those that Playwright turns off are named again.
PLAYWRIGHTS = """
    AimEnabled AvoidCorsURLLoaderRestartOnRedirect AvoidUnnecessaryBeforeUnloadCheckSync
    DestroyProfileOnBrowserClose HttpsFirstBalancedModeAutoEnable HttpsUpgrades LensOverlay MediaRouter
    NetworkTimeServiceQuerying OptimizationHints PaintHolding PreconnectToSearch
    SuppressFullscreenFromUnfocusedView ThirdPartyStoragePartitioning
"""
FLAGS = [*QUIET, "--disable-features=" + ",".join(UNUSED.split() + PLAYWRIGHTS.split())]
SCREENS = {
    "desktop": {"viewport": {"width": 1280, "height": 800}},
    "phone": {"viewport": {"width": 375, "height": 740}, "has_touch": True, "is_mobile": True},
}


@pytest.fixture(scope="module")
def browser(program):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=FLAGS)
        expect.set_options(timeout=30_000)
        yield browser
        browser.close()


@pytest.fixture
def screen():
    return "desktop"


@pytest.fixture
def page(browser, screen):
    opened, errors = browser.new_page(**SCREENS[screen], locale="en-GB"), []
    opened.on("pageerror", lambda error: errors.append(error))
    yield opened
    opened.close()
    assert errors == []


@pytest.fixture
def signed_in(page, guarded):
    """The page, given its token, of a service with one calm stream."""
    guarded.send("calm", [1.0])
    page.goto(guarded.url)
    page.fill("#token", "full")
    page.click("text=Open")
    expect(page.locator("#streams b")).to_have_text(["calm"])
