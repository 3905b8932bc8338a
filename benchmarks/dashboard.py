"""The ring, an evolution and some dragged sliders in real Chromium, which shares the machine with the server."""

import re

import numpy as np
from playwright.sync_api import sync_playwright

import fpexplorer as fp
from benchmarks.report import header, row, timed
from benchmarks.serving import prepared_server, wait_until_idle
from fpexplorer.reference import ACCURATE, find_reference
from tests.chromium import FLAGS, Visitor, address, find_chromium

WATCHED = {"method": "paper", "steps": 400}  # a run that lasts long enough to be timed
MOVES = (("r0", 2.4), ("sigma", 0.8), ("omega", 2.4))
# One slider each, since the server would take most of the benchmark's time to learn previews for the others.
WELL = fp.Problem("dx = (a x - x^3) dt + dW; a = 1")
DRAGS = {
    "on a line": (WELL, "a", (1.6, 0.4, 1.2)),
    "in an evolution on a line": (WELL.replace(t_end=2, initial={"mean": 0.5}), "a", (1.6, 0.4, 1.2)),
    "in a plane": (fp.Problem.preset("ring"), "r0", (2.4, 1.8)),
}
# Moves a slider to a value in five steps of 60 ms, and does not let go.
DRAG = """async ([name, value]) => {
    const slider = board(`input[type=range][data-key=${name}]`)[0], from = Number(slider.value);
    for (let step = 1; step <= 5; step++) {
        await new Promise((resolve) => setTimeout(resolve, 60));
        slider.value = from + ((value - from) * step) / 5;
        slider.dispatchEvent(new Event("input", { bubbles: true }));
        window.acted = performance.now();
    }
    return Number(slider.value);
}"""
# Notes the time of each change of the main plot's learned mark, with its numbers, and the time of the last act.
RECORD = """() => {
    window.clouds = [];
    const main = tile("Samples") ?? tile("Density"), feed = main.feed.bind(main);
    main.feed = (figure) => {
        const { x, y } = figure.marks.find((mark) => mark.name == "learned");
        if (clouds.at(-1)?.[2].join() !== y.join()) clouds.push([performance.now(), [...x], [...y]]);
        feed(figure);
    };
    board(".explorer")[0].addEventListener("change", () => (window.acted = performance.now()));
}"""
PAINTED = """async () => {
    const before = particles().painted;
    await new Promise((resolve) => setTimeout(resolve, 3000));
    return (particles().painted - before) / 3;
}"""


def samples_of(x, y, dimension):
    """Dots are samples, and a histogram's outline gives evenly spread ones."""
    if dimension == 2:
        return np.c_[x, y]
    cumulative = np.r_[0, np.cumsum(y[1:-1:2])]
    return np.interp((np.arange(4096) + 0.5) / 4096, cumulative / cumulative[-1], x[::2])[:, None]


def recovery(visitor, problem):
    """The seconds from the last act until the picture in the browser is within 0.02 of the reference."""
    equation = problem.equation
    views = find_reference(equation).views(float(bool(equation.t_end)))
    acted, clouds = visitor.page.evaluate("[acted, clouds]")
    near = (at for at, x, y in clouds if views.distance(samples_of(x, y, equation.dimension)) < ACCURATE)
    return max(next(near, np.inf) - acted, 0) / 1000


def report(label, *values):
    row(label, float(np.median(values)), f"{min(values):.3g} to {max(values):.3g}" * (len(values) > 1))


def drags(browser, url, server):
    """The first drag begins once the server has nothing left to do, and each later one after the verdict."""
    for where, (problem, name, values) in DRAGS.items():
        visitor = Visitor(browser, address(url, problem))
        visitor.wait_for_verdict()
        wait_until_idle(server)
        delays = []
        for value in values:
            visitor.page.wait_for_function("!(tile('Samples') ?? tile('Density')).page.clock.playing")
            visitor.page.evaluate(RECORD)
            problem = problem.at(**{name: visitor.page.evaluate(DRAG, [name, value])})
            visitor.wait_for_verdict("busy")
            visitor.wait_for_verdict()
            delays.append(recovery(visitor, problem))
        visitor.context.close()
        report(f"The picture back to KS 0.02 during a drag, {where} (s)", *delays)


def opening_visits(browser, url, server, ring):
    found = {}
    for name, value in MOVES:
        wait_until_idle(server)
        visitor = Visitor(browser, url)
        measured = {
            "First plot (s)": visitor.wait_for_plot("Samples"),
            "All five plots (s)": visitor.wait_for_plot("Distance"),
        }
        visitor.wait_for_verdict()
        visitor.page.wait_for_timeout(1000)
        measured["Particles' frames a second"] = visitor.page.evaluate(PAINTED)
        visitor.page.evaluate(RECORD)
        visitor.type(f"Value of {name}", str(value))
        visitor.wait_for_verdict("busy")
        measured["The verdict after a 20% change (s)"] = timed(visitor.wait_for_verdict)[1]
        measured["Dots back to KS 0.02 after it (s)"] = recovery(visitor, ring.at(**{name: value}))
        visitor.context.close()
        for label, number in measured.items():
            found.setdefault(label, []).append(number)
    for label, numbers in found.items():
        report(label, *numbers)


def watched_training(browser, url, ring):
    unwatched = timed(fp.solve, ring, progress=False, **WATCHED)[1]
    visitor = Visitor(browser, address(url, ring, **WATCHED))
    visitor.wait_for_plot("Loss")
    visitor.page.evaluate(RECORD)
    visitor.page.get_by_text("Finished").wait_for()
    times = visitor.page.evaluate("clouds.map(([at]) => at)")
    watched = float(re.search(r"in ([\d.]+) s", visitor.progress)[1])
    visitor.context.close()
    report("Snapshots a second while training", 1e3 * (len(times) - 1) / (times[-1] - times[0]))
    report("Watched training over unwatched", watched / unwatched)


def evolution(browser, url):
    visitor = Visitor(browser, address(url, fp.Problem.preset("van-der-pol")))
    visitor.page.wait_for_function("tile('Samples')?.film && particles()?.moving")
    report("An evolution's frames a second, in a plane", visitor.page.evaluate(PAINTED))
    visitor.context.close()


def main():
    ring = fp.Problem.preset("ring")
    with prepared_server() as (port, server), sync_playwright() as playwright:
        url = f"http://127.0.0.1:{port}/"
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=FLAGS)
        header("Measure", "Median", "Range")
        drags(browser, url, server)
        opening_visits(browser, url, server, ring)
        watched_training(browser, url, ring)
        evolution(browser, url)
