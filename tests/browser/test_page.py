"""The served dashboard in real Chromium. The `visit` fixture fails on a console error or an outside request."""

import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

import fpexplorer as fp
from fpexplorer.ui.tabs import TABS
from tests.chromium import RADIUS, address, free_port, running
from tests.laws import line

FOCUSED = """() => {
    let focused = document.activeElement;
    while (focused.shadowRoot?.activeElement) focused = focused.shadowRoot.activeElement;
    return focused.ariaLabel || focused.innerText;
}"""
# How far the particles on the screen turn about their middle in a second, anticlockwise.
TURNING = """async () => {
    const { x_scale, y_scale } = tile("Samples").view.frame;
    const angles = () => particles().heads.map(([x, y]) => Math.atan2(y_scale.invert(y), x_scale.invert(x)));
    let total = 0;
    for (let i = 0, before = angles(); i < 10; i++) {
        await new Promise((resolve) => setTimeout(resolve, 100));
        const after = angles(), turns = after.map((angle, k) => Math.sin(angle - before[k]));
        total += turns.reduce((sum, turn) => sum + turn) / turns.length;
        before = after;
    }
    return total;
}"""
DOTS = """() => {
    const dots = layer("Samples", "learned")?.data;
    return dots && [[...dots.x], [...dots.y]];
}"""
# Whether the histogram on the screen is none of those that the server sent.
# The mean x of the stamped pixels and that of the dots, in the second half of a film.
STAMPED = """() => {
    const { dots, view, fraction } = tile("Samples");
    if (!dots.canvas.isConnected || fraction < 0.5) return null;
    const { width, height } = dots.canvas;
    const pixels = dots.canvas.getContext("2d").getImageData(0, 0, width, height).data;
    const columns = [...Array(width * height).keys()].filter((i) => pixels[4 * i + 3]).map((i) => i % width);
    const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;
    return [view.frame.x_scale.invert(mean(columns)), mean(layer("Samples", "learned").data.x)];
}"""
BETWEEN_TIMES = """() => {
    const heights = layer("Density", "learned").data.y.join();
    return tile("Density").film.every(({ marks }) => marks.every((mark) => mark.y.join() != heights));
}"""
ROOT = Path(__file__).parents[2]
TRIES = 10  # of a second each: on a busy machine a recording may come late, or the browser may stall
SHIFTED = line("m - x", parameters={"m": {"value": 0, "min": -5, "max": 5}})
expect.set_options(timeout=90_000)


def radii(visitor):
    return np.hypot(*visitor.page.evaluate(DOTS))


def panel_serve(script, port, **options):
    flags = ["--address", "127.0.0.1", "--port", port, "--allow-websocket-origin", f"127.0.0.1:{port}"]
    return running("panel", "serve", script, *flags, port=port, **options)


def test_a_blob_becomes_a_ring_whose_particles_follow_omega(server, visit):
    visitor = visit(server)
    page = visitor.page
    first = page.wait_for_function(DOTS, polling=30).json_value()
    assert np.hypot(*first).std() > 0.45
    assert visitor.wait_for_verdict().startswith("Accurate: no probability that was checked is off by more than")
    assert not re.search("KS|exact", visitor.verdict)
    page.get_by_text("How it was checked").click()
    distance = float(re.search(r"KS distance to the exact.* is ([\d.]+\d)", visitor.verdict)[1])
    visitor.wait_for_plot("Distance", f"verdict {distance:.3f}")
    assert visitor.numbers("Distance", column="y")[-1] == pytest.approx(distance, abs=0.001)
    assert (radii(visitor).mean(), radii(visitor).std()) == pytest.approx((1.98, 0.26), abs=0.03)
    losses = visitor.numbers("Loss", column="y")
    assert losses[-1] < losses[0] / 100
    assert any(page.evaluate(TURNING) > 0.2 for _ in range(TRIES))
    visitor.type("Value of omega", "-3")
    visitor.wait_for_verdict("busy")
    visitor.wait_for_verdict()
    assert any(page.evaluate(TURNING) < -0.2 for _ in range(TRIES))
    assert radii(visitor).mean() == pytest.approx(1.98, abs=0.03)

    visitor.press("simulated particles")
    page.wait_for_function("!particles().moving")


def test_pause_stops_the_plots_and_a_zoom_survives_updates(server, visit):
    visitor = visit(address(server, fp.Problem.preset("ring"), method="paper"))
    visitor.wait_for_plot("Loss")
    visitor.wait_for_plot("Samples", "reference")  # until then the axes follow the first blob
    page = visitor.page
    x_range = "[tile('Samples').plot.x_range.start, tile('Samples').plot.x_range.end]"
    whole = page.evaluate(x_range)
    for _ in range(5):  # a drag is lost if the page lays itself out anew meanwhile
        box = page.locator(".stage .plot").bounding_box()
        page.mouse.move(box["x"] + 200, box["y"] + 100)
        page.mouse.down()
        page.mouse.move(box["x"] + 300, box["y"] + 200, steps=4)
        page.mouse.up()
        page.wait_for_timeout(1500)
        if page.evaluate(x_range)[0] > whole[0] + 0.5:
            break
    assert page.evaluate(x_range)[0] > whole[0] + 0.5
    zoomed = page.evaluate(x_range)
    visitor.wait_for_motion("Samples")
    visitor.press("Pause")
    expect(page.locator(".progress span")).to_contain_text("Paused")
    page.wait_for_function("!tile('Samples').stale")
    held = visitor.numbers("Samples")
    page.wait_for_timeout(1000)
    assert visitor.numbers("Samples") == held
    assert page.evaluate(x_range) == zoomed


def test_typing_an_equation_a_slip_its_repair_undo_and_back(server, visit):
    visitor = visit(server)
    page = visitor.page
    box = visitor.field("Equations")
    visitor.type("Equations", "dx = -kx dt + dW")
    expect(box).to_have_attribute("aria-invalid", "true")
    expect(page.locator(".equation .mistake")).to_contain_text("kx")
    visitor.type("Equations", "dx = (a x - x³) dt + dW")
    expect(visitor.field("Value of a")).to_have_value("1")
    expect(page.locator(".verdict")).to_contain_text(re.compile(r"^\s*Accurate.*one-dimensional", re.DOTALL))
    expect(page.locator(".caption")).to_be_hidden()

    visitor.press("New")
    expect(box).to_have_value("dx = -x dt + dW")
    visitor.press("Undo")
    expect(box).to_have_value(re.compile("a x"))
    page.wait_for_function("history.length >= 5")
    page.go_back()
    expect(box).to_have_value("dx = -x dt + dW")
    page.go_back()
    expect(box).to_have_value(re.compile("a x"))
    page.go_back()
    expect(box).to_have_value(re.compile("omega"))
    page.go_forward()
    expect(box).to_have_value(re.compile("a x"))


def test_a_link_opens_the_same_run_in_a_second_browser(server, visit):
    problem = line("-x", name="<b>$$bold$$</b>", description="<img src=x onerror=alert(1)>")
    first = visit(address(server, problem, seed=5))
    first.wait_for_verdict()
    expect(first.page.locator(".caption")).to_have_text("<img src=x onerror=alert(1)>")
    first.wait_for_plot("From noise")
    mapped = first.numbers("From noise", column="y")
    first.open_tab("Share")
    expect(first.field("Link")).to_have_value(re.compile(re.escape(server)))
    second = visit(first.field("Link").input_value())
    assert second.wait_for_verdict() == first.verdict
    second.wait_for_plot("From noise")
    assert second.numbers("From noise", column="y") == mapped
    assert "could not be opened" in visit(first.field("Link").input_value()[:-9]).wait_for_verdict("error")


def test_downloads_and_uploads(server, visit, tmp_path):
    visitor = visit(address(server, line("3 - x"), seed=2), color_scheme="dark")

    def save(button):
        with visitor.page.expect_download() as download:
            button.click()
        download.value.save_as(tmp_path / download.value.suggested_filename)

    visitor.wait_for_verdict()
    for label in ("PNG", "SVG"):
        save(visitor.page.locator(".stage").get_by_role("button", name=label))
    assert Image.open(tmp_path / "density.png").size == (1920, 1080)
    assert all(words in (tmp_path / "density.svg").read_text() for words in ("learned", "reference", "dW"))
    visitor.open_tab("Share")
    for label in ("Problem (TOML)", "Python script", "Samples (CSV)", "Samples (NPY)", "Solution"):
        save(visitor.page.get_by_role("button", name=label, exact=True))
    samples = fp.load(tmp_path / "solution.fpx").sample(10_000, seed=1)
    assert np.array_equal(np.load(tmp_path / "samples.npy"), samples)
    assert np.allclose(np.loadtxt(tmp_path / "samples.csv", skiprows=1), samples[:, 0])
    assert "seed=2" in (tmp_path / "run.py").read_text()

    other = visit(address(server, line("-x", t_end=1, initial={"mean": 0, "std": 0})))
    (tmp_path / "bad.toml").write_text("noise = 0,5")
    (tmp_path / "start.csv").write_text("x\n1,5\n2,5\n")
    (tmp_path / "huge.toml").write_bytes(b"#" * 9_000_000)
    expected = {
        "bad.toml": "ine 1",
        "huge.toml": "limit",
        "solution.fpx": "Opened from a file",
        "problem.toml": "Finished",
    }
    for name, words in ({"start.csv": "Finished"} | expected).items():
        other.open_tab("Share")
        other.page.locator("input[type=file]").set_input_files(tmp_path / name)
        expect(other.page.locator(".explorer")).to_contain_text(words)
        if name == "start.csv":
            expect(other.page.locator("textarea[data-key=initial]")).to_have_value("(uploaded samples)")


def test_a_family_follows_the_hand_and_survives_a_reload(server, visit):
    visitor = visit(address(server, SHIFTED))
    page = visitor.page
    visitor.press("Learn all slider positions")
    expect(page.locator(".progress span")).to_contain_text("no training step")
    mean = "layer('From noise', 'learned')?.data.y.reduce((sum, y, _, all) => sum + y / all.length, 0)"
    for share in (0.7, 0.9):
        visitor.slide("m", share, release=False)
        page.wait_for_function(f"Math.abs({mean} - {10 * share - 5}) < 0.25")
        assert "no training step" in visitor.progress
        page.mouse.up()
    visitor.wait_for_verdict()
    page.reload()
    expect(page.locator(".progress span")).to_contain_text("no training step")
    page.wait_for_function(f"Math.abs({mean} - 4) < 0.25")
    visitor.open_tab("Sliders")
    visitor.wait_for_plot("Bifurcation", "reference's peaks")
    visitor.wait_for_plot("E[x^2]")
    assert visitor.numbers("E[x^2]", column="y") == pytest.approx(np.square(visitor.numbers("E[x^2]")) + 0.5, abs=0.1)


def test_an_evolution_plays_in_the_browser_between_the_times_that_were_sent(server, visit):
    visitor = visit(address(server, fp.Problem.preset("ou-1d-transient")))
    page = visitor.page
    page.wait_for_function("tile('Density')?.film && tile('Density').page.clock.origin")  # it has begun by itself
    expect(page.locator(".clock button")).to_have_text("Play time")
    expect(page.locator(".clock output")).to_have_text("t = 1")
    page.get_by_role("slider", name="Time").press("ArrowLeft")
    expect(page.locator(".clock output")).to_have_text("t = 0.95")
    visitor.press("Play time")
    page.wait_for_function(f"tile('Density').fraction < 0.9 && ({BETWEEN_TIMES})()")


def test_a_cloud_in_a_plane_is_stamped_where_it_is_while_it_plays(server, visit):
    moving = fp.Problem("dx = 3 dt + dW1; dy = dW2", t_end=1, initial={"mean": [0, 0], "std": 0.2})
    visitor = visit(address(server, moving))
    page = visitor.page
    page.wait_for_function("tile('Samples')?.film && tile('Samples').page.clock.origin")
    expect(page.locator(".clock button")).to_have_text("Play time")
    visitor.press("Play time")
    inked, drawn = page.wait_for_function(STAMPED).json_value()
    assert inked == pytest.approx(drawn, abs=0.15)
    visitor.press("Pause time")
    page.wait_for_function("!board('canvas.dots').length && tile('Samples').plot.renderers.every((one) => one.visible)")


@pytest.mark.parametrize(("name", "titles"), [("decision", ["Survival", "Passage times"]), ("ou-10d", ["Mean of"])])
def test_every_tab_draws(server, visit, name, titles):
    visitor = visit(address(server, fp.Problem.preset(name)))
    visitor.wait_for_verdict()
    drawn = "board('figure:not([hidden])').every(({ tile }) => tile.view && !tile.stale && !tile.figure.note)"
    for tab in TABS:
        visitor.open_tab(tab)
        visitor.page.wait_for_function(drawn)
        if tab == "Live":
            assert all(visitor.page.evaluate("(title) => Boolean(tile(title))", title) for title in titles)
        else:
            expect(visitor.page.locator("figure:visible, .page > *").first).to_be_visible()


@pytest.mark.parametrize(("width", "height"), [(1366, 768), (1920, 1080)])
def test_it_fills_the_window_with_one_dominant_picture(server, visit, width, height):
    visitor = visit(server, width=width, height=height)
    visitor.wait_for_plot("Distance")
    stage = visitor.page.locator(".stage .plot").bounding_box()
    verdict = visitor.page.locator(".verdict").bounding_box()
    assert stage["height"] > 0.65 * height
    assert 0.96 * height < verdict["y"] + verdict["height"] <= height
    assert visitor.page.locator("aside").evaluate("side => side.scrollHeight <= side.clientHeight")


def test_a_small_figure_can_take_the_whole_tab(server, visit):
    visitor = visit(server)
    visitor.wait_for_plot("Loss")
    width = "tile('Loss').view.frame.bbox.width"
    small = visitor.page.evaluate(width)
    visitor.page.locator("figure", has_text="Loss").get_by_role("button", name="Enlarge").click()
    visitor.page.wait_for_function(f"{width} > {4 * small}")
    visitor.press("Shrink")
    visitor.page.wait_for_function(f"{width} < {2 * small}")


def test_a_phone_has_the_picture_first_and_the_keyboard_reaches_everything(server, visit):
    visitor = visit(server, width=390, height=844, is_mobile=True, has_touch=True)
    page = visitor.page
    visitor.wait_for_plot("Samples")
    equation, picture, sliders = (page.locator(part).bounding_box() for part in (".typeset", ".stage", ".sliders"))
    assert equation["y"] + equation["height"] <= picture["y"]
    assert picture["y"] + picture["height"] <= sliders["y"] < 700
    edges = page.locator("figure, .verdict").evaluate_all("all => all.map(e => e.getBoundingClientRect().right)")
    assert max(edges) <= 390
    reached = []
    for _ in range(60):
        page.keyboard.press("Tab")
        reached.append(page.evaluate(FOCUSED))
    assert reached[3] in ("Play", "Pause")
    assert {"Preset", "Equations", "omega", "Lessons", "Reset", "Pin", "PNG", "simulated particles"} <= set(reached)
    page.get_by_role("tab", name="Live").focus()
    for key, tab in (("ArrowRight", "Density"), ("End", "Share"), ("ArrowLeft", "Gallery")):
        page.keyboard.press(key)
        expect(page.get_by_role("tab", selected=True)).to_have_text(tab)


def test_a_stopped_server_says_so(visit):
    port = free_port()
    with panel_serve(ROOT / "apps/dashboard.py", port):
        visitor = visit(f"http://127.0.0.1:{port}/dashboard")
        visitor.wait_for_plot("Samples")
        visitor.wait_for_motion("Samples")
        faults = list(visitor.faults)
    expect(visitor.page.get_by_text("The server has stopped")).to_be_visible()
    visitor.page.goto("about:blank")
    visitor.faults[:] = faults  # the browser complains as it tries again


def test_a_users_own_app_follows_its_trainer(visit):
    port = free_port()
    with panel_serve(ROOT / "apps/custom.py", port):
        page = visit(f"http://127.0.0.1:{port}/custom").page
        expect(page.get_by_text("Accurate")).to_be_visible()
        expect(page.get_by_role("button", name="Pause")).to_be_disabled()
        page.get_by_role("slider").first.press("End")
        page.wait_for_function(f"Math.abs({RADIUS} - 3) < 0.1")
        page.get_by_role("button", name="Reset").click()
        expect(page.get_by_role("button", name="Play")).to_be_enabled()
        page.goto("about:blank")


def test_a_host_app_keeps_its_address(visit, tmp_path):
    board = 'fp.explore(fp.Problem("dx = -k x dt + dW; k = 1"))'
    (tmp_path / "host.py").write_text(f"import panel as pn, fpexplorer as fp\npn.Column('# Mine', {board}).servable()")
    port = free_port()
    with panel_serve(tmp_path / "host.py", port):
        url = f"http://127.0.0.1:{port}/host?s=mine&page=2"
        visitor = visit(url)
        visitor.wait_for_verdict()
        visitor.press("New")
        expect(visitor.field("Equations")).to_have_value("dx = -x dt + dW")
        visitor.wait_for_verdict()
        assert visitor.page.url == url
        assert visitor.page.locator(".board").bounding_box()["width"] > 1000
        visitor.page.goto("about:blank")
