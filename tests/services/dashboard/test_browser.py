"""The page itself, served from an installed wheel to headless Chromium."""

import io
import os
import shutil
import socket
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from PIL import Image
from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from codedtrack.common.estimate import Health, SourceStatus, Warnings, WorkerStatus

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


@pytest.fixture
def tile_server():
    """Serves one green tile for every path, and lists the paths."""
    Image.new("RGB", (256, 256), "#00ff00").save(picture := io.BytesIO(), "png")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.paths.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(picture.getvalue())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.paths = []
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        yield server
        server.shutdown()


def test_vehicles_faults_silence_and_the_base_map(monitor, start_dashboard, page, estimate, tile_server):
    source = SourceStatus("ahead", 20.0, 7, 0, {"late": 55}, MARKUP)
    counts = {"read": 100, "used": 45, "late": 55}
    health = Health(
        "r", "central", 60.0, 0, observations=counts, sources={MARKUP: source}, silent_for=40, silent=True
    )
    places = {"origin": (50.8, -1.1), "lat_lon": np.array([[50.8, -1.1]] * 2)}
    monitor.messages = [
        health,
        estimate(0, [MARKUP, "b"], dt=60.0, silent_for=np.array([40.0, 200.0]), **places),
    ]
    template = f"--tiles=http://127.0.0.1:{tile_server.server_port}/{{z}}/{{x}}/{{y}}.png"
    page.driver.get(start_dashboard(template, f"--tiles-attribution={MARKUP}").url)
    page.shows("#banner", "The feed is silent: no usable observation for 40 s")
    page.shows("#vehicles", f"{MARKUP} 40 s ago")
    page.shows("#vehicles", "b 3.3 min ago")
    page.shows("#left-out", "55 of 100 rows")
    page.shows("#sources", "20 s ahead · 55 late · 7 corrected")
    page.shows("#attribution", MARKUP)
    assert len(page.all("img")) == 1

    def is_green():
        picture = Image.open(io.BytesIO(page.find("#map").screenshot_as_png))
        red, green = picture.getpixel((60, 100))[:2]
        return green > red + 100

    page.until(is_green)
    assert "/19/260542/175981.png" in tile_server.paths  # The tile of 50.8° N, 1.1° W.
    page.find("#vehicles tr:last-child button").click()
    page.shows("#chosen", "Close-up of b")
    assert page.errors() == []
