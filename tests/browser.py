"""Headless Chromium, for pages that the tests serve on loopback or have saved."""

import os

import pytest

from tests.programs import require_program

WIDE, NARROW = 1400, 375  # pixels
_FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
)


def start(profile):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = require_program("chromium")
    service = webdriver.ChromeService(require_program("chromedriver"))  # with its path, Selenium downloads nothing
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*_FLAGS.split(), f"user-data-dir={profile}", *["no-sandbox"] * is_root):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, service)


@pytest.fixture
def browser(tmp_path_factory, monkeypatch):
    for name in ("SE_OFFLINE", "SE_AVOID_STATS"):
        monkeypatch.setenv(name, "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
    with start(tmp_path_factory.mktemp("chromium")) as driver:
        resize(driver, WIDE)
        yield driver


def resize(browser, width):
    """A window cannot be made as narrow as a telephone."""
    metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def each(browser, selector, expression="e.textContent"):
    """Of all such elements `e`, at one moment."""
    return browser.execute_script(
        f"return [...document.querySelectorAll(arguments[0])].map((e) => {expression})", selector
    )


def fits(browser):
    return each(browser, "html", "e.scrollWidth <= e.clientWidth") == [True]


def complaints(browser):
    return [entry["message"] for entry in browser.get_log("browser") if entry["level"] in ("SEVERE", "WARNING")]
