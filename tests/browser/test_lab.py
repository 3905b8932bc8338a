import json
import os

from playwright.sync_api import expect

from tests.chromium import free_port, running

CELLS = [
    'import time\nimport fpexplorer as fp\nboard = fp.explore(fp.Problem.preset("ring"), steps=10**6)\nboard',
    'print("busy", "now")\ntime.sleep(8)\nprint("at hand", board.solution.sample(7).shape)',
]


def test_plots_move_in_jupyterlab_while_another_cell_runs(visit, tmp_path):
    cells = [
        {"cell_type": "code", "source": source, "metadata": {}, "outputs": [], "execution_count": None}
        for source in CELLS
    ]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    (tmp_path / "a.ipynb").write_text(
        json.dumps({"cells": cells, "metadata": kernel, "nbformat": 4, "nbformat_minor": 4})
    )
    port, homes = (
        free_port(),
        {f"JUPYTER{name}_DIR": str(tmp_path / name) for name in ("_CONFIG", "LAB_SETTINGS", "LAB_WORKSPACES")},
    )
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", f"--port={port}", "--IdentityProvider.token=test"]
    offline = [
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    with running("jupyterlab", *options, *offline, port=port, cwd=tmp_path, env=os.environ | homes):
        visitor = visit(f"http://127.0.0.1:{port}/lab/tree/a.ipynb?token=test", width=1500, height=1300)
        page = visitor.page
        page.get_by_text("Python 3 (ipykernel) | Idle").wait_for()
        page.locator(".jp-Cell .cm-content").first.click()
        page.keyboard.press("Shift+Enter")
        visitor.wait_for_plot("Samples")
        page.locator(".jp-Cell .cm-content").nth(1).click()
        page.keyboard.press("Control+Enter")
        page.get_by_text("busy now").wait_for()
        visitor.wait_for_motion("Samples")
        assert not page.get_by_text("at hand (7, 2)").count()
        expect(page.get_by_text("at hand (7, 2)")).to_be_visible(timeout=60_000)
        assert page.evaluate("figure('Samples').x_range.start") < -2
        visitor.press("Pause")
        expect(page.locator(".progress span")).to_contain_text("Paused", timeout=60_000)
        faults = list(visitor.faults)
        page.goto("about:blank")
    visitor.faults[:] = faults  # JupyterLab complains as its server goes
