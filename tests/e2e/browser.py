"""Headless Chromium, which can reach loopback and nothing else."""
import os
import shutil

from selenium import webdriver
from selenium.common import exceptions
from selenium.webdriver.chrome.service import Service

from harness import wait_for

NAMES = "#instruments td.name a"
WIDE, NARROW = (1400, 1000), (360, 640)
REDRAWN = (exceptions.StaleElementReferenceException, exceptions.ElementClickInterceptedException,
           exceptions.ElementNotInteractableException)

FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--no-proxy-server",
         "--disable-background-networking", "--disable-component-update", "--disable-sync",
         "--disable-dev-shm-usage",
         "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]

# Whether an element's middle is on the screen, with nothing over it.
IS_IN_VIEW = """
    const {x, y, width, height} = arguments[0].getClientRects()[0] ?? new DOMRect();
    return arguments[0].contains(document.elementFromPoint(x + width / 2, y + height / 2));"""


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

    def use(self, selector, action, text=""):
        """Returns the action's result for the first element that has the text. The page redraws
        each second, and may replace or move the element meanwhile; it is then looked for again."""
        def attempt():
            try:
                for node in self.find_elements("css selector", selector):
                    if not text or text in node.text:
                        return [action(node)]
            except REDRAWN:
                pass
            return None

        return wait_for(attempt, 30, f"a usable {selector} {text}")[0]

    def click(self, selector, text=""):
        def action(node):
            if not self.execute_script(IS_IN_VIEW, node):
                self.execute_script("arguments[0].scrollIntoView({block: 'center'})", node)
            node.click()

        self.use(selector, action, text)

    def type(self, selector, *keys):
        self.use(selector, lambda node: node.send_keys(*keys))

    def attribute(self, selector, name):
        return self.use(selector, lambda node: node.get_attribute(name))

    def style(self, selector, name):
        return self.use(selector, lambda node: node.value_of_css_property(name))

    def rect(self, selector):
        return self.use(selector, lambda node: node.rect)

    def press(self, *keys):
        webdriver.ActionChains(self).send_keys(*keys).perform()

    def focus(self):
        """The text of what has the focus."""
        return self.execute_script("return document.activeElement.textContent")

    def is_in_view(self, selector):
        return self.use(selector, lambda node: self.execute_script(IS_IN_VIEW, node))

    def script_errors(self):
        return [entry for entry in self.get_log("browser") if entry["source"] != "network"]
