import asyncio
import base64
import gzip
import json
import re

import mujoco
import numpy as np
import pytest

from d2c_lib import display as dp
from d2c_lib.display import page, widgets

ROD = """<mujoco><worldbody><body pos="0 0 1">{}
<geom type="capsule" fromto="0 0 0 0 0 .5" size=".02"/></body></worldbody></mujoco>"""


@pytest.fixture
def site(monkeypatch):
    """The HTML that is written while the site is built."""
    written = []
    monkeypatch.setenv("D2C_SITE", "1")
    monkeypatch.setattr(page, "display", lambda bundle, raw: written.append(bundle["text/html"]))
    return written


def unpack(markup):
    return json.loads(gzip.decompress(base64.b64decode(re.search('gzip">([^<]*)', markup)[1])))


def test_a_method_keeps_its_colour_and_other_names_get_free_ones():
    assert dp.colour("D2C with replanning") == dp.colour("replanning") != dp.colour("D2C")
    assert dp.colour("DDP") != dp.colour("DDPG")
    fig = dp.figure("x", "y")
    for name in ("feedback", "one", "two", "one"):
        fig.line([0], [0], name)
    colours = [trace.line.color for trace in fig.data]
    assert len(set(colours)) == 3 and colours[1] == colours[3]
    assert [trace.showlegend for trace in fig.data] == [True, True, True, False]


def test_a_band_holds_the_middle_80_percent_of_finite_samples():
    samples = np.c_[[*range(101), np.inf], np.full(102, np.nan)]
    band, mean = dp.figure("x", "y").band([0, 1], samples).data
    assert (list(band.y), list(mean.y)) == ([10, 90], [50])


def test_rounding_keeps_small_values_and_small_differences(site):
    wide, narrow = np.array([1.23456e-12, 1, np.nan]), 2.131 + 1e-7 * np.arange(3)
    dp.show(dp.figure("x", "y").line(wide, narrow), alt="A line.")
    trace = unpack(site[0])["views"][0][0]["data"][0]
    assert trace["x"] == [1.235e-12, 1, None]
    np.testing.assert_allclose(np.diff(trace["y"]), 1e-7, rtol=1e-2)


def test_a_static_widget_holds_every_setting(site):
    def draw(a, b):
        return dp.figure("x", "y").points(a, b)

    a, b = dp.slider("A", [1, 3], 2), dp.choice("B", {"low": 10, "high": 20})
    dp.widget(None, static=draw, a=a, b=b, alt="A point.")
    spec = unpack(site[0])
    points = [view[0]["data"][0]["x"] + view[0]["data"][0]["y"] for view in spec["views"]]
    assert points == [[1, 10], [1, 20], [2, 10], [2, 20], [3, 10], [3, 20]]
    assert [control["index"] for control in spec["controls"]] == [1, 0]


def test_a_dead_control_or_a_missing_description_is_refused(site):
    def draw(a, b):
        return dp.figure("x", "y").points(a, 0)

    with pytest.raises(ValueError, match="'B' never changes"):
        dp.widget(draw, a=dp.slider("A", [1, 2]), b=dp.toggle("B"), alt="A point.")
    with pytest.raises(ValueError, match="alt"):
        dp.show(draw(0, 0), alt=" ")


def test_a_live_widget_runs_once_for_a_burst_of_moves_and_reports_failure():
    calls = []

    def draw(a):
        calls.append(a)
        return dp.figure("x", "y").points(1 / a, 0)

    async def drag(*positions):
        for position in positions:
            live.inputs["a"].value = position
        await asyncio.sleep(2 * widgets.SETTLE_SECONDS)

    live = widgets.LiveWidget(draw, {"a": dp.slider("A", range(5), 1)}, "A point.")
    asyncio.run(drag(2, 3, 4))
    assert calls == [1, 4]
    shown = live.output.outputs[0]["data"]["application/vnd.plotly.v1+json"]
    assert shown["data"][0]["x"] == [0.25]
    asyncio.run(drag(0))
    assert "ZeroDivisionError" in live.status.value and not live.output.outputs


def test_text_stays_text(site):
    dp.table([{"<i>": "<b>", "n": 12345, "e": 0.12345}], caption="<u>", formats={"e": ".0%"})
    dp.show(dp.figure("</script>", "y"), alt='"<b>')
    assert not re.search("<[ibu]>", "".join(site)) and site[1].count("</script>") == 1
    assert "12,345" in site[0] and "12%" in site[0]


def test_a_hinged_rod_is_drawn_in_its_plane_where_trigonometry_puts_it():
    model = mujoco.MjModel.from_xml_string(ROD.format('<joint axis="0 1 0"/>'))
    angles = np.array([0, np.pi / 2, np.nan])
    fig = dp.animate(model, np.c_[angles, angles], dt=0.1)
    assert [frame.name for frame in fig.frames] == ["0.0 s", "0.1 s", "0.2 s"]
    upright, level, diverged = (frame.data[0] for frame in fig.frames)
    assert np.nanmax(upright.y) == pytest.approx(1.52, abs=1e-3)
    assert (np.nanmax(level.x), np.nanmax(level.y)) == pytest.approx((0.52, 1.02), abs=1e-3)
    assert np.isnan(diverged.x).all()
    np.testing.assert_allclose(fig.data[0].x, 0.52 * np.sin(angles), atol=1e-9)


def test_a_free_body_is_drawn_in_three_dimensions():
    model = mujoco.MjModel.from_xml_string(ROD.format("<freejoint/>"))
    fig = dp.animate(model, {"feedback": [[0, 0, 0, 1, 0, 0, 0], [0, 2, 0, 0, 1, 0, 0]]})
    flipped = fig.frames[1].data[0]
    assert flipped.type == "mesh3d"
    assert (flipped.y.max(), flipped.z.min()) == pytest.approx((2.02, -0.52), abs=1e-3)
    with pytest.raises(ValueError, match="≥ 7"):
        dp.animate(model, np.zeros((5, 3)))


def test_a_notebook_adds_room_for_an_animations_controls():
    film = dp.animate_field(np.zeros((2, 4)), dt=1, height=200)
    still = dp.field(np.zeros(4), height=200)
    heights = [b[page.PLOTLY]["layout"]["height"] for b in page.bundles([film, still], "A field.")]
    assert heights[0] > heights[1] == 200 == page.describe(film)["layout"]["height"]


def test_a_field_is_laid_out_by_rows():
    fig = dp.animate_field(np.arange(8).reshape(2, 4), dt=0.5)
    assert fig.frames[1].data[0].z.tolist() == [[4, 5], [6, 7]]
