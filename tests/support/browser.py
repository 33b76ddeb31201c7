"""The status page in Chromium, on a phone's screen."""

import os
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.daemon import PATIENCE_S
from tests.support.needs import program

expect.set_options(timeout=1000 * PATIENCE_S)


@contextmanager
def status_page(daemon):
    """It must raise no error, fit the screen, and load nothing from elsewhere."""
    origin, requests, errors = f"http://127.0.0.1:{daemon.http_port}/", [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), chromium_sandbox=os.geteuid() != 0)
        page = browser.new_page(viewport={"width": 360, "height": 740})
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(origin)
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert not errors and all(url.startswith(origin) for url in requests)


def is_painted(canvas):
    return canvas.evaluate("(c) => new Set(c.getContext('2d').getImageData(0, 0, c.width, c.height).data).size > 10")
