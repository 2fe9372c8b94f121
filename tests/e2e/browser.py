"""Headless Chromium, which can reach loopback and nothing else."""
import os
import shutil

from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from harness import wait_for

FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--no-proxy-server",
         "--disable-background-networking", "--disable-component-update", "--disable-sync",
         "--disable-dev-shm-usage", "--window-size=1400,1000",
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

    def texts(self, selector):
        """Of the visible elements."""
        return self.execute_script(
            "return [...document.querySelectorAll(arguments[0])]"
            ".filter((node) => node.getClientRects().length).map((node) => node.textContent)",
            selector)

    def wait_for_text(self, selector, text):
        wait_for(lambda: any(text in each for each in self.texts(selector)), 30,
                 f"{text!r} in {selector}")

    def wait_for_list(self, selector, expected):
        wait_for(lambda: self.texts(selector) == expected, 30, f"{selector} being {expected}")

    def element(self, selector):
        return wait_for(lambda: self.find_elements("css selector", selector), 30, selector)[0]
