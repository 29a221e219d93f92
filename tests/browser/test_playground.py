"""MuJoCo in the page, against MuJoCo in Python."""

import json
import re

import numpy as np
import pytest
from playwright.sync_api import expect

import d2c_lib as d2c
from book.site.browser import open_page
from book.site.playground import TASKS

LANDING = "book/intro.html"
START = "Run the simulator"


@pytest.mark.parametrize("name", TASKS)
def test_the_closed_loop_path_matches_pythons(site, built, browser, name):
    problem, folder = d2c.task(name), built / "_static" / "playground"
    system, T = problem.system, problem.horizon
    states, controls = np.split(np.fromfile(folder / f"{name}.bin", "<f8"), [(T + 1) * system.n_x])
    states, controls = states.reshape(T + 1, -1), controls.reshape(T, -1)
    gains = np.fromfile(folder / f"{name}-robust.bin", "<f4").reshape(T, system.n_u, -1)
    limit = json.loads((folder / f"{name}.json").read_text())["limit"]
    quaternions = system.space.quaternions
    policy = d2c.Policy(states, controls, gains, limits=(-limit, limit), quaternions=quaternions)
    noise = np.random.default_rng(0).normal(0, 0.1 * np.abs(controls).max(), controls.shape)
    expected = [problem.x0]
    for t, w in enumerate(noise):
        expected.append(system.step(expected[t], policy(t, expected[t]) + w))
    assert np.abs(expected - states).max() > 0.01 and problem.terminal_error(states[-1]) < 0.03

    tab, problems = open_page(browser, site, "book/notation.html")
    found = tab.evaluate(
        """async ([site, name, noise]) => {
            const { Simulator } = await import(`${site}_static/simulator.js`);
            const simulator = await Simulator.load(name);
            const gains = await simulator.gains("robust");
            const path = [simulator.states[0]];
            for (const [t, w] of noise.entries()) {
                const u = simulator.control(gains, t, path[t]).map((entry, i) => entry + w[i]);
                path.push(simulator.step(path[t], u));
            }
            const far = simulator.control(gains, 0, path[0].map((entry) => entry + 1e3));
            return JSON.stringify([path, far]);
        }""",
        [site, name, noise.tolist()],
    )
    path, far = json.loads(found)
    np.testing.assert_allclose(path, expected, atol=1e-6)
    np.testing.assert_allclose(far, policy(0, problem.x0 + 1e3), rtol=1e-6)
    assert not problems


def idle_pendulum(tab):
    """Start the playground on a pendulum that reaches its goal unless it is shoved."""
    tab.get_by_role("button", name=START).click()
    root = tab.locator(".d2c-playground")
    scene, status = root.locator(".d2c-scene"), root.locator("[name=status]")
    root.get_by_label("System").select_option("pendulum")
    root.get_by_label("Feedback").select_option("open")
    root.get_by_label("Noise").first.fill("0")
    expect(status).to_contain_text("3.0 s; distance 0.000", timeout=60_000)
    return scene, status


def final_distance(scene, status, shove):
    scene.press("r")
    expect(status).to_have_text(re.compile(r"^0\.\d s"), timeout=60_000)
    shove()
    expect(status).to_contain_text("3.0 s", timeout=60_000)
    return float(status.inner_text().split("distance ")[1])


def test_it_loads_on_request_and_answers_the_mouse_and_keyboard(site, browser):
    tab, problems = open_page(browser, site, LANDING)
    fetched = "performance.getEntriesByType('resource').some((r) => r.name.includes('mujoco'))"
    assert not tab.evaluate(fetched)
    root, (scene, status) = tab.locator(".d2c-playground"), idle_pendulum(tab)

    def drag():
        box = scene.bounding_box()
        tab.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        tab.mouse.down()
        tab.mouse.move(box["x"] + box["width"] / 2 + 80, box["y"] + box["height"] / 2)
        tab.wait_for_timeout(400)
        tab.mouse.up()

    assert final_distance(scene, status, lambda: scene.press("ArrowRight")) > 0.05
    assert final_distance(scene, status, drag) > 0.05
    scene.press(" ")
    expect(root.get_by_role("button", name="Play")).to_be_visible()
    root.get_by_role("button", name="Reset").click()
    tab.wait_for_timeout(300)
    expect(status).to_contain_text("0.0 s")
    assert tab.url.endswith(LANDING) and not problems


def test_a_finger_shoves_the_body(site, browser):
    tab, problems = open_page(browser, site, LANDING)
    touch = tab.context.new_cdp_session(tab)
    touch.send("Emulation.setTouchEmulationEnabled", {"enabled": True})
    scene, status = idle_pendulum(tab)

    def swipe():
        box = scene.bounding_box()
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        for kind, pull in ("touchStart", 0), ("touchMove", 40), ("touchMove", 80):
            points = [{"x": x + pull, "y": y}]
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        tab.wait_for_timeout(400)
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    assert final_distance(scene, status, swipe) > 0.05 and not problems


def test_it_says_so_when_it_cannot_load(site, browser):
    tab, _ = open_page(browser, site, LANDING)
    tab.route("**/mujoco.wasm", lambda route: route.abort())
    tab.get_by_role("button", name=START).click()
    expect(tab.locator(".d2c-playground")).to_contain_text("could not load", timeout=60_000)
