"""Headless Chromium, which keeps what the console says and what the page asks for."""

import json
import os

from selenium import webdriver
from selenium.common import StaleElementReferenceException

from tests.services import program, wait_for

_QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
_QUIET += "--disable-component-update --disable-sync"


class Browser:
    def __init__(self):
        options = webdriver.ChromeOptions()
        options.binary_location = program("chromium", "chromium-browser")
        for flag in ("--headless", "--no-proxy-server", *_QUIET.split(), *["--no-sandbox"] * (os.geteuid() == 0)):
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver")))
        self.resize(1200, 900)

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)

    def texts(self, selector):
        return self.driver.execute_script(
            "return [...document.querySelectorAll(arguments[0])].map(e => e.innerText)", selector
        )

    def wait_for_text(self, text, selector="body"):
        wait_for(
            lambda: any(text in each for each in self.texts(selector)),
            what=lambda: f"{text!r} in {self.texts(selector)}",
        )

    def click(self, selector):
        def attempt():
            try:
                return [element.click() for element in self.driver.find_elements("css selector", selector)[:1]]
            except StaleElementReferenceException:  # the page refreshed in between
                return False

        wait_for(attempt, what=lambda: selector)

    def type(self, selector, text):
        self.driver.find_element("css selector", selector).send_keys(text)

    def overflows(self):
        return self.driver.execute_script("return document.documentElement.scrollWidth > innerWidth")

    def complaints(self):
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["level"] in ("SEVERE", "WARNING")]

    def requests(self):
        events = (json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance"))
        urls = {event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"}
        return {url for url in urls if not url.startswith(("data:", "chrome:"))}

    def close(self):
        self.driver.quit()

    def drag(self, selector, start, end, *, by_finger=False):
        """Between two shares of an element's width."""
        script = "const e = document.querySelector(arguments[0]); e.scrollIntoView({block: 'center'});"
        box = self.driver.execute_script(f"{script} return e.getBoundingClientRect()", selector)
        places = [
            {"x": box["x"] + share * box["width"], "y": box["y"] + 40} for share in (start, (start + end) / 2, end)
        ]
        for step, place in zip(range(4), [*places, places[-1]], strict=True):
            if by_finger:
                event = {
                    "type": ("touchStart", "touchMove", "touchMove", "touchEnd")[step],
                    "touchPoints": [place][: step < 3],
                }
            else:
                event = {
                    "type": ("mousePressed", "mouseMoved", "mouseMoved", "mouseReleased")[step],
                    "button": "left",
                    **place,
                }
            self.driver.execute_cdp_cmd(f"Input.dispatch{'Touch' if by_finger else 'Mouse'}Event", event)
