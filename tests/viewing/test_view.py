import base64
import json
import re
import shutil
import tracemalloc
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr

import jimg
from jimg import Axis, Grid, Section
from jimg.io.velocity.picks import read_guide
from jimg.report import thinning
from jimg.report.page import plot_block, render
from jimg.report.panels import section_panel
from jimg.synthetic import split_spread
from jimg.viewing import files, shots
from tests.io.made_files import save
from tests.made_line import made_line, write_line
from tests.report.made_result import GRID, LINE, made_result, pulse, section

RELEASE = Path(__file__).parents[1] / "release" / "e68650e"


class Parsed:
    """What a page holds, read without its scripts."""

    def __init__(self, html):
        self.text = html.decode().partition("<script>")[0]
        parts = re.findall(r"<h2>(.*?)</h2>(.*?)</section>", self.text, re.DOTALL)
        self.parts = {unescape(title): body for title, body in parts}

    def plot(self, title):
        return json.loads(re.search('application/json">(.*?)</script>', self.parts[title])[1])

    def numbers(self, stored):
        raw = base64.b64decode(re.search(f'id="array{stored["array"]}">([^<]*)', self.text)[1])
        values = np.frombuffer(raw, f"<{stored['kind']}").astype(float)
        values = np.sinh(stored["bend"] * values) if "bend" in stored else values
        return stored.get("zero", 0) + stored.get("scale", 1) * values

    def samples(self, panel):
        raster = panel["rasters"][0]
        return self.numbers(raster["values"]).reshape(len(self.numbers(raster["across"])), -1)


def viewed(what, **options):
    return Parsed(jimg.view(what, **options).html)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_samples_keep_three_digits_over_six_decades(scale):
    values = np.random.default_rng(0).choice([-1, 1], GRID.shape) * scale * np.geomspace(1, 1e-6, GRID.z.size)
    values[3, 4] = np.nan
    page = viewed(section(values))
    np.testing.assert_allclose(page.samples(page.plot("Section")["panels"][0]), values, rtol=1e-3)


def test_shots_come_with_their_headers_map_and_spectrum(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("view", write_line(tmp_path / "line.sgy"))[0] == 0
    page = Parsed(Path("line.sgy.view.html").read_bytes())
    assert {"Velocity analysis", "Spectrum", "Geometry and fold", "Header graphs"} < page.parts.keys()
    frames, line = page.plot("Shots")["frames"], made_line()
    assert len(frames) == 21 and "Left out" not in page.text
    shot = line.traces[line.geometry.source[:, 0] == 100]
    np.testing.assert_allclose(page.samples(frames[2]["panels"][0]), shot, rtol=1e-3, atol=1e-9)
    assert (
        "offset (byte 37)</th><td>-600 to 600" in page.text and "JIMG FORMAT 1" in page.parts["Text header"]
    )
    code, _, said = cli("view", "line.sgy")
    assert code == 2 and "--overwrite" in said


def numbered_shots(path, records, sources, samples=50):
    """Six channels a shot, of noise that fades by four decades."""
    shape, source = (6 * len(records), samples), np.repeat(sources, 6)
    traces = np.random.default_rng(0).normal(size=shape) * np.geomspace(1, 1e-4, samples)
    channel = np.tile(np.arange(1, 7), len(records))
    headers = {"fldr": np.repeat(records, 6), "tracf": channel, "sx": source, "gx": source + 25 * channel}
    return save(path, traces.astype(np.float32), headers), traces.reshape(len(records), 6, samples)


@pytest.mark.parametrize(("numbers", "shown"), [([7, 8, 9, 10], [7, 8, 10, 9]), ([0] * 4, [1, 2, 3, 4])])
def test_a_shot_that_repeats_a_position_stays_apart(numbers, shown, tmp_path):
    path, traces = numbered_shots(tmp_path / "line.sgy", numbers, [100, 150, 200, 150])
    frames = (page := viewed(path)).plot("Shots")["frames"]
    assert [frame["number"] for frame in frames] == shown
    found = [page.samples(frame["panels"][0]) for frame in frames]
    np.testing.assert_allclose(found, traces[[0, 1, 3, 2]], rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize(
    ("room", "count", "samples"), [(130_000, 30, 500), (80_000, 30, 250), (40_000, 9, 500)]
)
def test_shots_lose_digits_and_samples_before_any_is_left_out(room, count, samples, tmp_path, monkeypatch):
    monkeypatch.setattr(shots, "PAGE_BYTES", room)
    monkeypatch.setattr(shots, "moveout_block", lambda survey: [])
    monkeypatch.setattr(shots, "bytes_of", lambda plot: 0)
    path, traces = numbered_shots(tmp_path / "line.sgy", 101 + np.arange(30), 50 * np.arange(1, 31), 500)
    frames = (page := viewed(path)).plot("Shots")["frames"]
    last = page.samples(frames[-1]["panels"][0])
    assert len(frames) >= count and (len(frames) < 30) == ("of the 30 shots" in page.text) == (count < 30)
    assert last.shape == (6, samples)
    if samples == 500:
        # The weak end too, which a gain brings out.
        assert np.linalg.norm((last - traces[-1])[:, -50:]) < 0.15 * np.linalg.norm(traces[-1, :, -50:])
    frames = (page := viewed(path, records=(117, 118))).plot("Shots")["frames"]
    assert [frame["number"] for frame in frames] == [117, 118] and "Left out" not in page.parts["Shots"]
    np.testing.assert_allclose(page.samples(frames[1]["panels"][0]), traces[17], rtol=1e-3, atol=1e-9)


def test_the_spectrum_of_an_early_pulse_is_its_own():
    """As a hammer's: sampled far too finely, and over within the first twentieth of the record."""
    time = Axis(16000, 0.000125)
    square = (np.pi * 40 * (time.values - 0.04)) ** 2
    page = viewed(Section(np.tile((1 - 2 * square) * np.exp(-square), (3, 1)), Grid(Axis(3, 1.0), time)))
    plot = page.plot("Spectrum")
    frequency, found = (
        page.numbers(plot["panels"][0]["curves"][0][axis])[4:240] for axis in ("across", "down")
    )
    true = 20 * np.log10((frequency / 40) ** 2 * np.exp(1 - (frequency / 40) ** 2))
    np.testing.assert_allclose(found, true, atol=0.1)
    assert 130 < plot["zoom"]["Frequency (Hz)"][1] < 200


@pytest.mark.parametrize(
    ("offset", "velocities"), [(1000, (1700, 2400)), (60, (150, 250)), (3000, (4000, 5800))]
)
def test_the_velocity_analysis_opens_on_all_the_reflectors(offset, velocities):
    time, times = Axis(251, 0.008), (0.6, 1.2)
    geometry = split_spread(np.arange(6) * offset / 20, np.arange(1, 21) * offset / 20, time)
    arrivals = np.hypot(np.array(times)[:, None], geometry.offset / np.array(velocities)[:, None])
    square = (np.pi * 20 * (time.values - arrivals[..., None])) ** 2
    noise = np.random.default_rng(0).normal(0, 0.1, geometry.shape)
    page = viewed(jimg.Survey(((1 - 2 * square) * np.exp(-square)).sum(axis=0) + noise, geometry))
    plot = page.plot("Velocity analysis")
    low, high = plot["zoom"]["Velocity (m/s)"]
    assert low < velocities[0] and 1.1 * velocities[1] < high < 4 * velocities[1]


def test_slow_noise_does_not_narrow_the_velocity_analysis():
    time = Axis(251, 0.008)
    geometry = split_spread(np.arange(6) * 50, np.arange(1, 21) * 50, time)
    square = (np.pi * 20 * (time.values - np.hypot(1.0, geometry.offset / 700)[:, None])) ** 2
    plot = viewed(jimg.Survey((1 - 2 * square) * np.exp(-square), geometry)).plot("Velocity analysis")
    assert plot["zoom"]["Velocity (m/s)"][1] > 2500


def test_a_section_is_shown_in_the_unit_that_is_given(tmp_path):
    jimg.write_section(tmp_path / "stack.sgy", Section(np.eye(11, 30), Grid(Axis(11, 5.0), Axis(30, 0.004))))
    page = viewed(tmp_path / "stack.sgy", unit="ft")
    across = page.numbers(page.plot("Section")["panels"][0]["rasters"][0]["across"])
    assert np.ptp(across) == pytest.approx(50 * 0.3048, rel=1e-3)


def test_a_tomogram_stands_at_its_elevations_with_no_air(tmp_path):
    grid = Grid(Axis(11, 5.0), Axis(30, 1.0), "depth")
    below = grid.z.values - np.arange(3, 14)[:, None]
    model = Section(400 + 50 * below.clip(0), grid, datum=250.0)
    jimg.write_section(tmp_path / "near_surface.sgy", model, description="First-arrival tomogram in m/s.")
    page = viewed(tmp_path / "near_surface.sgy")
    panel = page.plot("Section")["panels"][0]
    heights, values = page.numbers(panel["rasters"][0]["down"]), page.samples(panel)
    assert panel["down"] == "Elevation (m)" and not panel["downward"]
    np.testing.assert_array_equal([heights[np.isfinite(one)].max() for one in values], 250 - np.arange(3, 14))


def test_a_store_that_claims_billions_of_points_is_refused(cli, tmp_path):
    store = zarr.open_group(
        shutil.copytree(RELEASE / "gathers.zarr", tmp_path / "vast.zarr"), use_consolidated=False
    )
    for name, array in store.arrays():
        sizes = zip(array.metadata.dimension_names, array.shape, strict=True)
        array.resize([40_000 if axis in ("x", "z") else size for axis, size in sizes])
        if name in ("x", "z"):
            store.create_array(name, data=np.arange(4e4), dimension_names=[name], overwrite=True)
    code, _, said = cli("view", tmp_path / "vast.zarr", "-o", tmp_path / "vast.html")
    assert code == 2 and "gathers claims 4,800,000,000 points" in said


def test_the_stack_is_beside_the_migration(tmp_path):
    result = replace(made_result(), sections={"stack": section(pulse(0.3))})
    for name, one in (("image", result.image), *result.sections.items()):
        jimg.write_section(tmp_path / f"{name}.sgy", one)
    (tmp_path / "run.json").write_text("{}")
    for page in viewed(result), viewed(tmp_path):
        found = [page.samples(panel) for panel in page.plot("Migration and stack")["panels"]]
        np.testing.assert_allclose(found, [result.image.values, result.sections["stack"].values], atol=2e-3)
        assert not page.parts.keys() & {"stack", "stack.sgy"}


def test_traces_with_no_geometry_are_shown_as_stored(tmp_path):
    traces = np.random.default_rng(0).normal(size=(12, 50)).astype(np.float32)
    traces[7, 3] = np.inf
    page = viewed(save(tmp_path / "bare.sgy", traces, {"fldr": np.repeat([7, 8, 9], 4)}))
    assert "shown as stored" in page.text
    frames = page.plot("Gathers")["frames"]
    assert [frame["number"] for frame in frames] == [7, 8, 9]
    np.testing.assert_allclose(page.samples(frames[2]["panels"][0]), traces[8:], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "title", "word"),
    [
        ("velocity.sgy", "Section", "Velocity (m/s)"),
        ("gathers.sgy", "Section", "Offset (m)"),
        ("gathers.zarr", "Image", "Save mute.csv"),
        (".", "image.sgy", "Rms velocity (m/s)"),
    ],
)
def test_what_the_release_wrote_has_a_page(name, title, word):
    assert word in viewed(RELEASE / name).parts[title]


def test_a_store_may_have_its_axes_in_any_order(tmp_path):
    stored = xarray.open_zarr(RELEASE / "gathers.zarr").load().drop_encoding()
    stored.transpose("z", ...).to_zarr(tmp_path / "turned.zarr", consolidated=False)
    pages = viewed(RELEASE / "gathers.zarr"), viewed(tmp_path / "turned.zarr")
    np.testing.assert_array_equal(
        *(one.samples(one.plot("Image")["frames"][9]["panels"][0]) for one in pages)
    )


@pytest.mark.parametrize(
    ("text", "title"),
    [
        ("x,time,velocity\n0,0,1500\n0,1,2000\n900,0.5,1800\n", "Velocity picks"),
        ("cdp=1\ntnmo=0,1\nvnmo=1500,2000\n", "Velocity picks"),
        ("source_x,receiver_x,time_ms\n0,10,12\n0,20,21\n", "First arrivals"),
        ("x,depth,max_lag\n0,0,10\n0,100,50\n", "Mute"),
        ("kind,x,y,static_ms\nsource,0,0,4\nreceiver,5,0,-2\n", "Statics"),
        ("some words\nand more\n", "Text"),
    ],
)
def test_tables_are_told_apart(text, title, tmp_path):
    (tmp_path / "table.txt").write_text(text)
    assert next(iter(viewed(tmp_path / "table.txt").parts)) == title


def test_arrays_and_volumes(tmp_path):
    cube = np.random.default_rng(0).normal(size=(5, 4, 30))
    np.save(tmp_path / "cube.npy", cube)
    volume = Section(cube, Grid(Axis(5, 25.0), Axis(30, 0.004), "time", Axis(4, 25.0)))
    jimg.write_section(tmp_path / "cube.sgy", volume)
    for page in map(viewed, (tmp_path / "cube.npy", tmp_path / "cube.sgy", volume)):
        for title, plane in (("Inlines", cube[:, -1]), ("Crosslines", cube[-1]), ("Slices", cube[..., -1])):
            np.testing.assert_allclose(
                page.samples(page.plot(title)["frames"][-1]["panels"][0]), plane, rtol=1e-3
            )
        assert "Left out: 5 of the 30 slices." in page.text
    (1500 + np.arange(12, dtype="<f4")).tofile(tmp_path / "raw.bin")
    page = viewed(tmp_path / "raw.bin", shape=(3, 4), spacing=(10, 5), domain="depth")
    assert page.plot("Array")["panels"][0]["down"] == "Depth (m)"


def test_a_result_folder_has_its_verdict_and_overlays(cli, tmp_path):
    result = made_result()
    for name in ("image", "velocity", "uncertainty"):
        jimg.write_section(tmp_path / f"{name}.sgy", getattr(result, name))
    unfixed = {"unfixed": [{"x": [0, 250], "time": [0.7, 1]}]}
    (tmp_path / "broken.sgy").write_bytes(b"\0" * 100)
    (tmp_path / "run.json").write_text(json.dumps({"quality": result.quality.record() | unfixed}))
    assert cli("view", tmp_path, "-o", tmp_path / "page.html")[0] == 0
    page = Parsed((tmp_path / "page.html").read_bytes())
    assert "Verdict: doubtful" in page.text and '{"x":[600.0,800.0],"z":[0.45,0.55]}' in page.text
    assert (
        "velocity at x = 0 to 250 m and 0.7 to 1 s" in page.text and '{"x":[0,250],"z":[0.7,1]}' in page.text
    )
    assert "Uncertainty (%)" in page.parts["image.sgy"] and "Left out broken.sgy" in page.text


def test_a_depth_folder_has_angle_gathers_beside_its_image(tmp_path):
    result, grid = made_result(), Grid(GRID.x, Axis(GRID.z.size, 4.0), "depth")
    for name, one, description in (
        ("depth_image", result.image, ""),
        ("depth_velocity", result.velocity, ""),
        ("velocity_uncertainty", result.uncertainty, ""),
        ("depth_uncertainty", result.uncertainty, "One standard deviation of the image's depths in m"),
        ("angle_gathers", result.gathers, "Angle gathers."),
    ):
        jimg.write_section(tmp_path / f"{name}.sgy", replace(one, grid=grid), description=description)
    (tmp_path / "run.json").write_text("{}")
    parts = viewed(tmp_path).parts
    assert all(word in parts["depth_image.sgy"] for word in ("Angle (degrees)", "Interval velocity", "(%)"))
    assert "deviation (m)" in parts["depth_uncertainty.sgy"] and "angle_gathers.sgy" not in parts


@pytest.mark.parametrize("kind", ["shots", "volume", "line"])
def test_a_large_file_is_read_in_part_and_the_page_says_so(kind, tmp_path, monkeypatch):
    """With the limits made small, a 32 MB file stands for a large one."""
    monkeypatch.setattr(files, "WHOLE_BYTES", 2**20)
    monkeypatch.setattr(shots, "PAGE_BYTES", 100_000)
    monkeypatch.setattr(shots, "_SLICE_SAMPLES", 100_000)
    monkeypatch.setattr(shots, "_FRAME_SAMPLES", 100_000)
    monkeypatch.setattr("jimg.report.overviews._SAMPLES", 20_000)
    monkeypatch.setattr("jimg.io.traces.files._LONGEST_READ", 64)
    monkeypatch.setattr(
        "jimg.io.traces.files.TraceFiles.batches",
        lambda self: (slice(k, k + 100) for k in range(0, 4000, 100)),
    )
    monkeypatch.setattr(shots, "moveout_block", lambda survey: [])
    time, path = Axis(2000, 0.002), tmp_path / "large.sgy"
    traces = np.broadcast_to(np.sin(np.arange(2000, dtype=np.float32)), (4000, 2000))
    if kind == "shots":
        geometry = split_spread(np.arange(100) * 50, np.arange(40) * 25, time)
        jimg.write_traces(path, traces, jimg.Survey(traces, geometry))
    else:
        grid = (
            Grid(Axis(80, 25.0), time, "time", Axis(50, 25.0))
            if kind == "volume"
            else Grid(Axis(4000, 5.0), time)
        )
        jimg.write_section(path, Section(traces.reshape(grid.shape), grid))
    tracemalloc.start()
    blocks = files.file_blocks([path], files.ViewOptions())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * path.stat().st_size
    said = {"shots": "97 of the 100 shots", "volume": "47 of the 50 inlines", "line": "All but 1 trace in 80"}
    assert f"Left out: {said[kind]}" in Parsed(render("", blocks)).text


def test_a_page_keeps_to_its_size_and_small_plots_stay_whole():
    large = Section(np.ones((3000, 1000), np.float32), Grid(Axis(3000, 5.0), Axis(1000, 0.002)))
    plots = [plot_block("", "", section_panel(one)).plot for one in (large, section(1.0))]
    thin, whole = thinning.fitted(plots, 1_100_000)
    assert thin.panels[0].rasters[0].values.size <= 550_000
    assert thin.left_out == ["Of Amplitude: all but 1 trace in 4, and all but 1 sample in 2."]
    assert whole.panels[0].rasters[0].values.shape == GRID.shape and not whole.left_out


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (["missing.sgy"], "does not exist"),
        (["noise.bin"], "--shape"),
        (["noise.bin", "--shape", "7,7"], "check --shape"),
        (["noise.bin", "--shape", "nan,7"], "whole numbers"),
        (["noise.bin", "-o", "noise.bin"], ".html"),
        (["result"], "run.json is damaged"),
        (["torn.zarr"], "damaged"),
        (["four.npy"], "has shape"),
        ([RELEASE / "line.sgy", "--records", "900"], "numbered from 1 to"),
        ([RELEASE / "velocity.sgy", "--records", "1"], "drop --records"),
    ],
)
def test_mistakes_name_their_cure(arguments, cure, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("noise.bin").write_bytes(np.random.default_rng(0).bytes(5000))
    Path("result").mkdir()
    Path("result/run.json").write_text('{"quality": {"checks": 3}}')
    np.save("four.npy", np.ones((2, 2, 2, 2)))
    for chunk in Path(shutil.copytree(RELEASE / "gathers.zarr", "torn.zarr"), "gathers", "c").rglob("*"):
        if chunk.is_file():
            chunk.write_bytes(b"torn")
    code, _, said = cli("view", *arguments)
    assert code == 2 and cure in said and not list(tmp_path.glob("*.html"))


@pytest.mark.parametrize(
    ("text", "x"),
    [
        ("x,time,velocity\n300,0.5,2000\n", 300),
        ("cdp,time (ms),velocity\n105,500,2000\n", 50),
        ("0.5,2000\n", 500),
    ],
)
def test_a_guide_is_placed_by_x_by_cdp_or_in_the_middle(text, x, tmp_path):
    (tmp_path / "guide.csv").write_text(text)
    np.testing.assert_allclose(read_guide(tmp_path / "guide.csv", GRID, LINE)[0], [[x, 0.5, 2000]])


@pytest.mark.parametrize(
    ("rows", "options", "cure"),
    [
        ("500,500,2000", [], "outside the image"),
        ("9000,0.5,2000", [], "outside the image"),
        ("500,0.5,2", [], "m/s"),
        ("500,0.5,2000\n500,0.5,2100", [], "two velocities"),
        ("500,0.5,2000", ["--vmax", 1900], "widen"),
        ("500,0.5,2000", ["--method", "crs"], "only the default"),
        ("\n".join(f"{x},0.5,2000" for x in range(300)), [], "at most 200"),
    ],
    ids=range(7),
)
def test_a_bad_guide_stops_the_work_before_it_starts(rows, options, cure, cli, tmp_path):
    (tmp_path / "guide.csv").write_text(f"x,time,velocity\n{rows}\n")
    line = write_line(tmp_path / "line.sgy")
    code, _, said = cli("image", line, "-o", tmp_path / "out", "--guide", tmp_path / "guide.csv", *options)
    assert code == 2 and cure in said and not (tmp_path / "out").exists()
