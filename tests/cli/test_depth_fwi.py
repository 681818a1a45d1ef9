import json

import numpy as np
import pytest

import jimg
from jimg.workflows import depth_waves
from tests.made_line import made_line

GRID = jimg.Grid(jimg.Axis(101, 16.0), jimg.Axis(36, 16.0), "depth")
X, Z = np.meshgrid(GRID.x.values, GRID.z.values, indexing="ij")
TREND = 1900 + 0.9 * Z
TRUTH = TREND * (1 - 0.12 * np.exp(-(((X - 800) / 200) ** 2) - ((Z - 130) / 70) ** 2))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiling")
def test_fwi_finds_a_lens_and_is_dropped_if_it_spoils_the_gathers(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    geometry = jimg.Geometry.along_line(np.arange(80.0, 1600, 160)[:, None], X[::2, 0], jimg.Axis(150, 0.008))
    density = np.where((Z > 330) & (Z < 450), 2500.0, 2000.0)
    traces = np.asarray(jimg.WaveSolver(geometry, GRID, TRUTH, 12.0, density=density).model())
    jimg.write_traces("line.sgy", traces, jimg.Survey(traces, geometry))
    jimg.write_section("start.sgy", jimg.Section(TREND, GRID))
    options = "--velocity start.sgy --rounds 0 --prepare none --depth 560 --dz 10 --fwi --fwi-frequency 7"
    options += " --migration kirchhoff"

    def run(name):
        code, _, said = cli("depth", "line.sgy", "-o", name, *options.split())
        assert code == 0, said
        found = jimg.read_section(f"{name}/depth_velocity.sgy")
        truth = jimg.read_velocity("truth.sgy", found.grid, found.line)
        lens = np.ix_(np.abs(found.grid.x.values - 800) < 300, found.grid.z.values < 240)
        checks = json.loads((tmp_path / name / "run.json").read_text())["quality"]["checks"]
        failed = [one["name"] for one in checks if "fwi" in one["name"] and not one["passed"]]
        return np.sqrt(np.mean((found.values / truth - 1)[lens] ** 2)), failed, said

    jimg.write_section("truth.sgy", jimg.Section(TRUTH, GRID))
    results = []

    def honest_then_misled(*arguments, **options):
        if results:
            return results[0]._replace(velocity=0.75 * np.asarray(results[0].velocity))
        results.append(jimg.waveform_inversion(*arguments, **options))
        return results[0]

    monkeypatch.setattr(depth_waves, "waveform_inversion", honest_then_misled)
    error, failed, _ = run("good")
    assert error < 0.025 and not failed
    error, failed, said = run("bad")
    assert 0.05 < error < 0.07 and failed == ["fwi_flatness"] and "verdict: good" not in said


@pytest.mark.parametrize(
    ("options", "cure"), [("--fwi-frequency 5", "add --fwi"), ("--fwi --fwi-frequency nan", "positive")]
)
def test_mistakes_are_refused(cli, tmp_path, options, cure):
    code, _, said = cli("depth", "line.sgy", "-o", tmp_path / "out", *options.split())
    assert code == 2 and cure in said


@pytest.mark.slow
def test_the_records_are_measured_for_fwi_only_where_the_earth_is_not_smooth(monkeypatch):
    def why():
        result = jimg.depth(made_line(), rounds=1, depth=900, dz=10)
        return result.record["steps"]["fwi"]["summary"]

    bands = []
    monkeypatch.setattr(depth_waves, "chosen_band", lambda *_: bands.append(1) or (2.0, 14.0))
    monkeypatch.setattr("jimg.workflows.depth.fwi_velocity", lambda job, plan, _: f"from {plan.band[0]} Hz")
    assert "smooth enough" in why() and not bands
    monkeypatch.setattr("jimg.workflows.depth.structure_of", lambda *_: 1.0)
    assert why() == "from 2.0 Hz" and bands
