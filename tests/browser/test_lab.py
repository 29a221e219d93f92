"""The robustness chapter in a real JupyterLab."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time

import pytest
from playwright.sync_api import expect

from book.site import ROOT

CHAPTER = ROOT / "notebooks" / "11_robustness.ipynb"
PATIENCE = 300_000  # ms


@pytest.fixture
def lab(tmp_path):
    """The address of a copy of the chapter, in a JupyterLab with settings of its own."""
    shutil.copy(CHAPTER, tmp_path)
    settings = tmp_path / "settings" / "@jupyterlab" / "notebook-extension"
    settings.mkdir(parents=True)
    # Draw every cell, not only those on the screen.
    (settings / "tracker.jupyterlab-settings").write_text('{"windowingMode": "none"}')
    token = secrets.token_hex(16)
    environment = os.environ | {
        "JUPYTER_TOKEN": token,
        "JUPYTER_CONFIG_DIR": str(tmp_path / "config"),
        "JUPYTER_RUNTIME_DIR": str(tmp_path / "runtime"),
        "JUPYTERLAB_SETTINGS_DIR": str(tmp_path / "settings"),
        "JUPYTERLAB_WORKSPACES_DIR": str(tmp_path / "workspaces"),
    }
    options = [
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        "--port=0",
        "--expose-app-in-browser",
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    command = [sys.executable, "-m", "jupyterlab", *options]
    with subprocess.Popen(command, cwd=tmp_path, env=environment) as server:
        try:
            deadline = time.monotonic() + PATIENCE / 1000
            while not list(tmp_path.glob("runtime/jpserver-*-open.html")):
                assert server.poll() is None and time.monotonic() < deadline, "no JupyterLab"
                time.sleep(0.2)
            port = json.loads(next(tmp_path.glob("runtime/jpserver-*.json")).read_text())["port"]
            yield f"http://127.0.0.1:{port}/lab/tree/{CHAPTER.name}?token={token}"
        finally:
            server.terminate()


def test_moving_noise_and_turning_on_replanning_recomputes_the_figure(lab, browser):
    tab = browser.new_page(viewport={"width": 1200, "height": 1200})
    tab.set_default_timeout(PATIENCE)
    tab.goto(lab)
    tab.wait_for_function(
        """window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status
            === "idle" """
    )
    tab.evaluate("async () => { await jupyterapp.commands.execute('notebook:run-all-cells') }")
    assert tab.locator("[data-mime-type='application/vnd.jupyter.error']").count() == 0

    slider = tab.locator(".widget-slider", has_text="Noise")
    tick = tab.get_by_role("checkbox", name="Replanning")
    widget = tab.locator(".d2c-widget").filter(has=slider).filter(has=tick).first
    status = widget.locator(".widget-html-content")
    widget.scroll_into_view_if_needed()

    def curves(previous=None):
        """Wait for figures whose data differ from `previous`."""
        script = """([widget, previous]) => {
            const plots = [...widget.querySelectorAll(".js-plotly-plot")];
            const data = JSON.stringify(plots.map((plot) => plot.data));
            return plots.length && plots.every((plot) => plot.data) && data !== previous && data;
        }"""
        return tab.wait_for_function(script, arg=[widget.element_handle(), previous]).json_value()

    first = curves()
    readout = widget.locator(slider).locator(".widget-readout")
    level = readout.inner_text()
    widget.locator(slider).get_by_role("slider").press("ArrowRight")
    expect(readout).not_to_have_text(level)
    expect(status).to_contain_text(f"Noise {readout.inner_text()}", timeout=PATIENCE)
    expect(status).to_contain_text("Computed", timeout=PATIENCE)
    noisier = curves(first)

    expect(status).to_contain_text("Replanning off")
    widget.locator(tick).check()
    expect(status).to_contain_text("Replanning on", timeout=PATIENCE)
    expect(status).to_contain_text("Computed", timeout=PATIENCE)
    assert curves(noisier) != first
    assert "{eval}" not in "".join(tab.locator(".jp-MarkdownOutput:visible").all_inner_texts())
