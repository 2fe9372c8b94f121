"""Headless Chromium, which can reach loopback and nothing else."""
import os
import shutil

from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from harness import wait_for

NAMES = "#instruments td.name a"
WIDE, NARROW = (1400, 1000), (360, 640)

FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--no-proxy-server",
         "--disable-background-networking", "--disable-component-update", "--disable-sync",
         "--disable-dev-shm-usage",
         "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


class Browser(webdriver.Chrome):
    def __init__(self, profile):
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        for flag in [*FLAGS, f"--user-data-dir={profile}"]:
            options.add_argument(flag)
        if os.geteuid() == 0:
            options.add_argument("--no-sandbox")
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        super().__init__(service=Service(shutil.which("chromedriver")), options=options)

    def visit(self, url, size=WIDE):
        self.get("about:blank")
        # Once its history is full, Chromium drops entries that no real click has made.
        self.execute_cdp_cmd("Page.resetNavigationHistory", {})
        self.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", {
            "width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": False})
        self.get_log("browser")
        self.get(url)

    def texts(self, selector):
        """Of the visible elements."""
        return self.execute_script(
            "return [...document.querySelectorAll(arguments[0])]"
            ".filter((node) => node.checkVisibility({visibilityProperty: true}))"
            ".map((node) => node.textContent)",
            selector)

    def wait_for_text(self, selector, text):
        wait_for(lambda: any(text in each for each in self.texts(selector)), 30,
                 f"{text!r} in {selector}")

    def wait_for_list(self, selector, expected):
        wait_for(lambda: self.texts(selector) == expected, 30, f"{selector} being {expected}")

    def element(self, selector):
        return wait_for(lambda: self.find_elements("css selector", selector), 30, selector)[0]

    def press(self, *keys):
        webdriver.ActionChains(self).send_keys(*keys).perform()

    def focus(self):
        """The text of what has the focus."""
        return self.execute_script("return document.activeElement.textContent")

    def is_in_view(self, selector):
        """Whether its middle is on the screen, with nothing over it."""
        return self.execute_script("""
            const {x, y, width, height} = arguments[0].getClientRects()[0];
            return arguments[0].contains(document.elementFromPoint(x + width / 2, y + height / 2));
            """, self.element(selector))

    def script_errors(self):
        return [entry for entry in self.get_log("browser") if entry["source"] != "network"]
