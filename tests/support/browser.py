"""The console in Chromium."""

import os
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.daemon import PATIENCE_S
from tests.support.needs import program

expect.set_options(timeout=1000 * PATIENCE_S)
PHONE, DESKTOP = 360, 1280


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
    assert not errors and all(url.startswith(origin) for url in requests)


def assert_fits(page):
    """With SCREENSHOTS set to a folder, each view that is checked is also saved there."""
    size = page.viewport_size["width"]
    if folder := os.environ.get("SCREENSHOTS"):
        name = f"{len(os.listdir(folder)):02d} {size} {page.title().split()[0].replace('/', '')[:12]}.png"
        page.screenshot(path=os.path.join(folder, name), full_page=True)
    assert page.evaluate("document.documentElement.scrollWidth") <= size


def is_painted(canvas):
    return canvas.evaluate("(c) => new Set(c.getContext('2d').getImageData(0, 0, c.width, c.height).data).size > 10")
