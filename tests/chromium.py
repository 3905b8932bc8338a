"""Serving the dashboard and driving it in real Chromium, for the tests and the benchmarks."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from fpexplorer.files import link
from fpexplorer.settings import Settings

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]

# The visible tile whose title begins with some words, and the numbers that Bokeh holds for one of its layers.
PROBES = """
const attach = Element.prototype.attachShadow, roots = [document];
Element.prototype.attachShadow = function (options) { return roots[roots.push(attach.call(this, options)) - 1]; };
window.board = (selector) => roots.flatMap((root) => [...root.querySelectorAll(selector)]);
window.tile = (title) => board("figure:not([hidden])").map((element) => element.tile)
    .find((tile) => tile.figure?.title.startsWith(title) && tile.view && tile.figure.note == "");
window.layer = (title, name) => tile(title)?.plot.renderers.find((renderer) => renderer.name == name)?.data_source;
window.particles = () => board("canvas.paths")[0]?.particles;
"""
# The mean distance from the origin of the dots in a HoloViews plot of samples. The dashboard's layers have names.
RADIUS = """Bokeh.documents.flatMap((document) => [...document.all_models])
    .filter((model) => model.glyph?.type == "Scatter" && !model.name && model.data_source.get_length() > 1000)
    .map((model) => model.data_source.data)
    .map(({ x, y }) => x.reduce((sum, _, i) => sum + Math.hypot(x[i], y[i]) / x.length, 0))[0]"""
# Ends a process group once its own input is closed, which happens however the program that started it has ended.
WATCHDOG = "import os, signal, sys; sys.stdin.read(); os.killpg(int(sys.argv[1]), signal.SIGTERM)"


def find_chromium():
    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    return next(filter(None, map(shutil.which, names)), None)


def address(server, problem, **settings):
    return f"{server}?s={link.encode(problem, Settings(**settings))}"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def running(*arguments, port, host="127.0.0.1", python=sys.executable, **options):
    """A Python module that listens on `port`, until the block ends or this process is killed."""
    process = subprocess.Popen([python, "-m", *map(str, arguments)], start_new_session=True, **options)
    watching = [sys.executable, "-c", WATCHDOG, str(process.pid)]
    watchdog = subprocess.Popen(watching, stdin=subprocess.PIPE, start_new_session=True)
    try:
        for _ in range(900):
            assert process.poll() is None, "the server ended at once"
            with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
                if probe.connect_ex((host, port)) == 0:
                    break
            time.sleep(0.1)
        yield process
    finally:
        watchdog.kill()
        watchdog.communicate()
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
        process.wait(60)


class Visitor:
    """A page in a browser context of its own, which notes console errors and requests that leave the machine."""

    def __init__(self, browser, url, width=1366, height=768, **options):
        self.context = browser.new_context(viewport={"width": width, "height": height}, **options)
        self.page = self.context.new_page()
        self.faults = []
        self.page.set_default_timeout(90_000)
        self.page.add_init_script(PROBES)
        self.page.on("console", lambda message: message.type == "error" and self.faults.append(message.text))
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))
        self.page.on("request", self._note)
        self.page.goto(url)

    def _note(self, request):
        address = urlsplit(request.url)
        if address.scheme in ("http", "https") and address.hostname != "127.0.0.1":
            self.faults.append(f"a request left the machine: {request.url}")

    def numbers(self, title, layer="learned", column="x"):
        script = "([t, l, c]) => Array.from(window.layer(t, l)?.data[c] ?? [])"
        return self.page.evaluate(script, [title, layer, column])

    def wait_for_plot(self, title, layer="learned"):
        """Until the layer has numbers and the browser has laid out its figure. Returns the page's age."""
        script = "([t, l]) => layer(t, l)?.get_length() > 0 && tile(t).view.frame.bbox.width > 0 && performance.now()"
        return self.page.wait_for_function(script, arg=[title, layer], polling=30).json_value() / 1000

    def wait_for_motion(self, title):
        script = "([t, old]) => layer(t, 'learned')?.data.y.some((y, i) => y != old[i])"
        self.page.wait_for_function(script, arg=[title, self.numbers(title, column="y")], polling=30)

    def slide(self, name, share, release=True):
        """Drag a slider's handle to a share of its range."""
        slider = self.page.get_by_role("slider", name=name, exact=True)
        slider.scroll_into_view_if_needed()
        rail = slider.bounding_box()
        handle = 16  # pixels, of which half lie beyond each end of the range
        self.page.mouse.move(rail["x"] + handle / 2 + share * (rail["width"] - handle), rail["y"] + rail["height"] / 2)
        self.page.mouse.down()
        if release:
            self.page.mouse.up()

    def pixels(self, title, x, y):
        """Where a place in a figure is in the window."""
        script = """([t, x, y]) => {
            const { left, top } = tile(t).part(".plot").getBoundingClientRect(), { frame } = tile(t).view;
            return [left + frame.x_scale.compute(x), top + frame.y_scale.compute(y)];
        }"""
        return self.page.evaluate(script, [title, x, y])

    def wait_for_verdict(self, kind="accurate"):
        self.page.locator(f".verdict [data-kind={kind}]").wait_for()
        return self.verdict

    @property
    def verdict(self):
        return self.page.locator(".verdict").inner_text()

    @property
    def progress(self):
        return self.page.locator(".progress span").inner_text()

    def press(self, label):
        self.page.locator(".explorer").get_by_role("button", name=label, exact=True).click()

    def unfold(self, summary):
        self.page.locator("details:not([open]) > summary", has_text=summary).click()

    def open_tab(self, name):
        self.page.locator(".explorer").get_by_role("tab", name=name, exact=True).click()
        self.page.locator(".explorer").get_by_role("tab", name=name, exact=True, selected=True).wait_for()

    def choose(self, label, option):
        self.page.get_by_role("combobox", name=label, exact=True).select_option(label=option)

    def field(self, label):
        return self.page.get_by_role("textbox", name=label, exact=True)

    def type(self, label, text):
        self.field(label).fill(text)
        self.field(label).blur()
