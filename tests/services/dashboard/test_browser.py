"""The page itself, served from an installed wheel to headless Chromium."""

import os
import shutil
import socket
import subprocess

import numpy as np
import pytest
from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from codedtrack.common.estimate import Health, Warnings, WorkerStatus

MARKUP = "<img src=x onerror=alert(1)>"


class Page:
    def __init__(self, driver):
        self.driver = driver

    def find(self, selector):
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def all(self, selector):
        return self.driver.find_elements(By.CSS_SELECTOR, selector)

    def until(self, condition):
        wait = WebDriverWait(self.driver, 40, 0.05, [StaleElementReferenceException])
        return wait.until(lambda _: condition())

    def shows(self, selector, text):
        self.until(lambda: text in self.find(selector).text)

    def changes(self, read):
        before = read()
        self.until(lambda: read() != before)

    def map(self):
        return self.driver.execute_script("return document.getElementById('map').toDataURL()")

    def errors(self):
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["level"] == "SEVERE"]


@pytest.fixture(scope="module")
def chromium():
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not (browser and (chromedriver := shutil.which("chromedriver"))):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    # Its sandbox cannot start as root or in most containers. No name resolves, so no CDN could help the page.
    for flag in ("headless=new", "no-sandbox", "disable-dev-shm-usage", "disable-gpu", "no-proxy-server"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.add_argument("--window-size=1280,900")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(chromedriver)) as driver:
        yield driver


@pytest.fixture
def page(chromium):
    chromium.get_log("browser")
    yield Page(chromium)
    chromium.get("about:blank")


@pytest.fixture
def demo(installed, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def is_listening():
        assert process.poll() is None
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    command = [installed, "demo", "--workers=3", "--stragglers=0", "--duration=120", f"--port={port}"]
    with subprocess.Popen(command, cwd=tmp_path) as process:
        try:
            WebDriverWait(None, 60, 0.05).until(lambda _: is_listening())
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


def test_a_worker_killed_by_its_button_is_marked_gone_while_estimates_go_on(demo, page):
    page.driver.get(demo)
    page.shows("#count", "10")
    page.shows("#live", "3 of 3")
    page.shows("#chosen-facts", "m/s")
    page.changes(page.map)
    page.changes(lambda: page.find("#chosen-facts").text.splitlines()[0])

    killed, frozen, _ = page.all("#workers .worker")
    killed.find_element(By.CLASS_NAME, "kill").click()
    page.until(lambda: killed.find_element(By.CLASS_NAME, "state").text == "gone")
    page.changes(lambda: page.find("#run").text)
    page.changes(page.map)
    page.shows("#published .state", "complete")

    button = frozen.find_element(By.CLASS_NAME, "freeze")
    button.click()
    page.until(lambda: frozen.get_attribute("data-state") != "live" and button.text == "Thaw")
    button.click()
    page.until(lambda: frozen.get_attribute("data-state") == "live")
    page.find("#add").click()
    page.shows("#live", "3 of")
    assert page.errors() == []


def test_markup_stays_text_and_banners_tell_of_trouble(installed, monitor, start_dashboard, page, estimate):
    warning = Warnings(np.array([MARKUP]), np.array(["b"]), *np.array([[1.0], [0.5], [0.9]]))
    workers = [WorkerStatus(MARKUP, "gone", 9.0, "amg"), WorkerStatus("other-1", "gone", 9.0)]
    monitor.messages = [
        Health("r", MARKUP, 0.1, 0, workers=workers),
        estimate(0, [MARKUP, "b"], warnings=warning, dt=60.0),
    ]
    page.driver.get(start_dashboard(program=[installed]).url)
    for place in ("#chosen", "#warnings", "#workers", "#run"):
        page.shows(place, MARKUP)
    assert len(page.all("img")) == 1  # the logo
    assert not any(button.is_displayed() for button in page.all("#cluster button"))
    page.shows("#banner", "No worker is left")

    for gesture in (
        lambda: page.find("#zoom-in").click(),
        lambda: (
            webdriver.ActionChains(page.driver).drag_and_drop_by_offset(page.find("#map"), 70, 30).perform()
        ),
    ):
        before = page.map()
        gesture()
        page.until(lambda before=before: page.map() != before)

    level = estimate(0, [MARKUP], run="general", mean=np.array([3.25]), cov=np.eye(1))
    monitor.messages = [Health("general", "central", 0.1, 0), level]
    page.shows("#states", MARKUP)
    page.shows("#states", "3.25")
    monitor.messages = []
    page.shows("#banner", "The feed has stopped")
    assert page.errors() == []
