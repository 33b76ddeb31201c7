"""The console in Chromium."""

import os
from contextlib import contextmanager
from datetime import datetime

from playwright.sync_api import expect, sync_playwright

from tests.support.daemon import PATIENCE_S
from tests.support.needs import program

expect.set_options(timeout=1000 * PATIENCE_S)
PHONE, DESKTOP = 360, 1280
_MOST_TABS = 300
# The elements that hide some of their content.
_CUT_OFF = """[...document.querySelectorAll("main :not(input, select, canvas, progress)")]
    .filter((each) => getComputedStyle(each).overflow !== "visible")
    .filter((each) => each.scrollHeight > each.clientHeight + 1 || each.scrollWidth > each.clientWidth + 1)
    .map((each) => each.outerHTML.slice(0, 80))"""


@contextmanager
def console(port, search="", width=PHONE, **options):
    """It must raise no error, fit the screen, and load nothing from elsewhere."""
    origin, requests, errors = f"http://127.0.0.1:{port}/", [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), chromium_sandbox=os.geteuid() != 0)
        page = browser.new_page(viewport={"width": width, "height": 740}, base_url=origin, **options)
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(origin + search)
        yield page
        assert_fits(page)
    assert not errors and all(url.removeprefix("blob:").startswith(origin) for url in requests)


def reach(target):
    """By the Tab key alone."""
    page = target.page
    expect(target).to_be_visible()
    for _ in range(_MOST_TABS):
        if target.evaluate("(own) => own === document.activeElement"):
            return page.keyboard
        page.keyboard.press("Tab")
    raise AssertionError(f"the Tab key does not reach {target}")


def activate(target):
    reach(target).press("Enter")


def choose(page, label, text):
    """Open the list, and move to the option with the arrow keys."""
    field = page.get_by_role("combobox", name=label, exact=True)
    expect(field.get_by_role("option", name=text, exact=True)).to_be_attached()
    keyboard = reach(field)
    keyboard.press("Space")
    keyboard.press("Home")
    for _ in range(field.locator("option").all_text_contents().index(text)):
        keyboard.press("ArrowDown")
    keyboard.press("Enter")
    expect(field.locator("option:checked")).to_have_text(text)


def type_time(page, label, text):
    """Digit by digit. Chromium's field is like 01/15/2027, 03:12:00 AM."""
    keyboard = reach(page.get_by_label(label, exact=True))
    keyboard.type(datetime.fromisoformat(text).strftime("%m%d%Y%I%M%S%p")[:-1])
    keyboard.press("Enter")


def view(page, name):
    activate(page.get_by_role("navigation").get_by_role("link", name=name))
    expect(page.locator("nav [aria-current=page]")).to_have_text(name)


def assert_fits(page):
    """With SCREENSHOTS set to a folder, each view that is checked is also saved there."""
    size = page.viewport_size["width"]
    if folder := os.environ.get("SCREENSHOTS"):
        name = f"{len(os.listdir(folder)):02d} {size} {page.title().split()[0].replace('/', '')[:12]}.png"
        page.screenshot(path=os.path.join(folder, name), full_page=True)
    assert page.evaluate("document.documentElement.scrollWidth") <= size
    assert page.evaluate(_CUT_OFF) == []


def is_painted(canvas):
    return canvas.evaluate("(c) => new Set(c.getContext('2d').getImageData(0, 0, c.width, c.height).data).size > 10")
