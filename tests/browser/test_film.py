"""What the browser draws between two times of an evolution."""

from pathlib import Path

import numpy as np

import fpexplorer.ui

SCRIPT = Path(fpexplorer.ui.__file__).with_name("browser") / "figure.js"
HALFWAY = """async ([script, ...clouds]) => {
    const { between } = await import(URL.createObjectURL(new Blob([script], { type: "text/javascript" })));
    const mark = { name: "learned", shape: "dots", glides: true };
    const figure = (x) => ({ marks: [{ ...mark, x: Float64Array.from(x), y: Float64Array.from(x) }] });
    return [...between(...clouds.map(figure), 0.5).marks[0].x];
}"""


def test_a_sample_that_changes_wells_is_never_drawn_between_them(browser):
    page = browser.new_page()
    halfway = page.evaluate(HALFWAY, [SCRIPT.read_text(), [-1, 1, -1, 1], [-0.9, 1.1, 1.1, -0.9]])
    page.close()
    assert np.allclose(halfway, [-0.95, 1.05, 1.05, -0.95])
