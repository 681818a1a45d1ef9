"""The pages in a browser: zoom, display, readout, and text that stays text."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

import jimg
from jimg import Axis, Grid, Section
from jimg.report import crs, descent, icube, imaging, page, panels, prepare, wave
from jimg.report.editors import Semblance
from jimg.report.parts import Curve
from tests.made_line import made_line, write_line
from tests.report.made_result import EVENT, GRID, made_result, pulse, section

pytestmark = pytest.mark.slow
MARKUP = "<img src=x onerror=alert(1)><b>&amp;"


def test_zoom_is_linked_and_the_readout_is_true(tab):
    tab.open(jimg.view(made_result()).html)
    image = tab.plot("Image")
    assert image.read(0, (500, EVENT)).split(" · ") == [
        "CDP 141",
        "Distance along the line 500 m",
        "Two-way time 0.5 s",
        "Easting 500300 m",
        "Northing 4000400 m",
        "Amplitude 1.5",
        "Rms velocity 1800 m/s",
        "Uncertainty 2 %",
        "Confidence 0.5",
    ]
    image.drag(0, (200, 0.3), (600, 0.7))
    np.testing.assert_allclose(image.ranges(0), [(200, 600), (0.3, 0.7)], rtol=0.02)
    assert image.ranges(1)[1] == image.ranges(2)[1] == image.ranges(0)[1]
    # The event is painted where the axes say that it is.
    assert (greys := image.greys(0))[20].argmin() / greys.shape[1] == pytest.approx(0.5, abs=0.02)
    tab.page.keyboard.down("Shift")
    image.drag(0, (500, 0.5), (400, 0.5))
    tab.page.keyboard.up("Shift")
    np.testing.assert_allclose((panned := image.ranges(0))[0], (300, 700), rtol=0.02)
    velocity = tab.plot("Velocity")
    assert velocity.ranges(0) == panned
    velocity.press("whole")
    np.testing.assert_allclose(tab.plot("Image").ranges(0), [(-12.5, 1012.5), (-0.002, 1.002)], atol=1e-9)


def test_a_click_and_a_failed_check_lead_to_their_gathers(tab):
    tab.open(jimg.view(made_result()).html)
    assert tab.page.locator("h1 + *").inner_text().startswith("Verdict: doubtful. 1 of the 2 checks failed.")
    image = tab.plot("Image")
    image.click(0, (255, 0.2))
    assert image.control("label").inner_text() == "x = 250 m, CDP 121"
    tab.page.get_by_role("button", name="Show where").click()
    tab.settle()
    (left, right), (top, bottom) = image.ranges(0)
    assert 450 < left < 600 < 800 < right < 950 and 0.3 < top < 0.45 < 0.55 < bottom < 0.7
    assert image.control("label").inner_text() == "x = 700 m, CDP 157"


def test_clip_gain_colours_and_wiggles(tab):
    tab.open(jimg.view(section(pulse(0.2) + 0.02 * pulse(0.8))).html)
    plot = tab.plot("Section")

    def weak_event():
        greys = plot.greys(0)
        around = greys[100, round(0.8 * greys.shape[1]) - 3 :][:6]
        return around[np.abs(around - 127.5).argmax()]

    assert 120 < weak_event() < 128
    plot.set("clip", -5)
    assert weak_event() < 60
    plot.set("clip", 0)
    plot.set("gain", "AGC")
    assert weak_event() < 30
    plot.set("colours", "grey, reversed")
    assert weak_event() > 225
    with tab.page.expect_download() as download:
        plot.press("picture")
    picture = imread(download.value.path(), "png")
    assert 0.5 < np.mean(np.abs(picture[..., 1] - 0.5) < 0.02) < 0.9
    plot.set("wiggles", True)
    assert 0.02 < np.mean(plot.greys(0) < 255) < 0.3


def test_markup_in_names_headers_and_labels_stays_text(tab, cli, tmp_path):
    path = write_line(tmp_path / f"{MARKUP}.sgy")
    card = "</pre></script><script>alert(2)</script><!--"
    path.write_bytes(card.ljust(3200).encode("cp037") + path.read_bytes()[3200:])
    assert cli("view", path, "-o", tmp_path / "line.html")[0] == 0
    tab.open(tmp_path / "line.html")
    assert tab.page.locator("h1").inner_text() == tab.page.title() == path.name
    assert tab.plot("Text header").section.locator("pre").inner_text().strip() == card
    assert tab.page.locator("img, b").count() == 0

    label = f'{card}<a href="x">{MARKUP}</a>'
    graph = panels.graph(label, label, Curve(label, np.arange(3.0), np.arange(3.0)), title=label)
    tab.open(
        page.render(
            label, [page.plot_block("Graph", label, graph)], [label], ("poor", label), [page.Failure(label)]
        )
    )
    assert (
        tab.page.locator(".xtitle").text_content() == tab.page.locator(".legendtext").text_content() == label
    )
    assert tab.page.locator("img, b, svg a").count() == 0


def test_a_notebook_shows_the_page_and_saves_its_picks(tab):
    tab.open(f"<!doctype html><meta charset=utf-8>{jimg.view(made_result())._repr_html_()}".encode())
    inside = tab.page.frame_locator("iframe")
    inside.locator("form[aria-busy=false] .xtitle").nth(2).wait_for()
    inside.locator("[name=adopt]").click()
    with tab.page.expect_download() as download:
        inside.get_by_role("button", name="Save guide.csv").click()
    assert download.value.path().read_text().splitlines()[-1] == "500,1,1800"


def test_every_methods_plots_draw(tab):
    result, line, random = made_result(), made_line(), np.random.default_rng(0)
    image, velocity, gathers, geometry = result.image, result.velocity, result.gathers, line.geometry
    shot, x = wave.shot_at(geometry, 500), GRID.x.values
    deep = Grid(GRID.x, Axis(251, 4.0), "depth")
    volume = Section(
        random.normal(size=(9, 7, 30)), Grid(Axis(9, 25.0), Axis(30, 0.004), "time", Axis(7, 25.0))
    )
    speeds = replace(volume, values=2000 + volume.values)
    volume_gathers = replace(volume, values=random.normal(size=(9, 7, 3, 30)), offsets=np.arange(3.0))
    spectra = Semblance(random.uniform(size=(9, 7, 30, 3)), volume.grid, np.array([1900, 2000, 2100]))
    axes = {"x": deep.x, "lag_x": Axis(17, 25.0, -200), "z": deep.z}
    attributes = dict.fromkeys(("crs_nip_radius", "crs_normal_radius"), velocity)
    views = [(line.traces[shot] * scale, image, 0.3) for scale in (1, 5)]
    blocks = [
        *imaging.result_blocks(image, velocity, result.confidence, gathers),
        *imaging.input_blocks(line.traces, geometry, line.traces, 0.008, image),
        imaging.semblance_block(*result.semblance, velocity),
        *imaging.result_blocks(volume, speeds, speeds, volume_gathers, semblance=spectra),
        crs.attribute_block({"crs_coherence": result.confidence, "crs_angle": image, **attributes}),
        crs.stages_block({"gap": section(np.nan), "last": velocity}, 0.3),
        crs.gathers_block(gathers, gathers),
        crs.spectra_block(image, image),
        *descent.descent_blocks([np.array([3.0, 2]), np.array([5.0, 1])], velocity, velocity, velocity),
        icube.slider_block(np.array([1500, 2000]), *[np.stack([image.values] * 2)] * 2, GRID),
        icube.depth_block(replace(image, grid=deep), replace(velocity, grid=deep)),
        prepare.step_block("whitening", "flat", views, geometry[shot]),
        prepare.picks_block(line.traces, geometry, [shot], {"picked": 0.01 + np.abs(geometry.offset) / 2000}),
        prepare.model_block(velocity, result.confidence, {"ground": 0 * x}),
        prepare.statics_block({"Residual": ((x, 1e-6 * x), (x, 0 * x))}),
        *wave.modelling_blocks(deep, velocity.values, geometry, line.traces, {}),
        *wave.migration_blocks(
            {"image": image.values, "velocity": velocity.values},
            axes,
            np.array([3, 9]),
            gathers.values[:2],
            {},
        ),
        *wave.demigration_blocks(geometry, line.traces, 0.9 * line.traces, np.array([1, 0.5]), {}),
    ]
    tab.open(page.render("All", [replace(block, title=f"{k}") for k, block in enumerate(blocks)]))
    for k, block in enumerate(blocks):
        if block.plot:
            count = len(block.plot.panels) + sum(len(frame.panels) for frame in block.plot.frames[:1])
            assert tab.plot(f"{k}").section.locator(".xtitle").count() == count, block.title
