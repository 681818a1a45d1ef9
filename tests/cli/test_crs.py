import json

import numpy as np
import pytest

import jimg
from experiments import scoring
from jimg.cli.methods.crs import FILES
from jimg.jobs.crs import scan_near_surface_velocity
from jimg.jobs.planning import plan_job
from jimg.synthetic.gradient_line import GradientModel, split_spread

MODEL = GradientModel(
    1800.0, 0.5, ((1, ((-600, 250), (1600, 250))), (1, ((-600, 420), (1600, 640)))), ((500, 750),)
)


@pytest.mark.slow
def test_a_line_gives_every_output_and_its_velocity(cli, tmp_path):
    made = MODEL.record(
        split_spread(np.arange(0, 1001, 50), np.arange(-600, 601, 50), jimg.Axis(128, 0.008)), 15.0
    )
    line, out = tmp_path / "line.sgy", tmp_path / "out"
    jimg.write_traces(line, made.traces, made)
    code, _, said = cli("image", line, "-o", out, "--method", "crs")
    assert code == 0, said
    found = {name: jimg.read_section(out / name) for name in (*FILES, "image.sgy", "velocity.sgy")}
    assert all(np.isfinite(section.values).all() for section in found.values())
    assert scoring.velocity_errors(found["velocity.sgy"], MODEL, (200, 800))[0] < 1
    assert np.corrcoef(found["deconvolved.sgy"].values.ravel(), found["image.sgy"].values.ravel())[0, 1] > 0.7
    page = (out / "report.html").read_text()
    for title in (
        "CRS attributes",
        "Velocity refinement",
        "Gathers before and after",
        "Spectra before and after",
    ):
        assert title in page

    # With the angle and the radius held fixed, only the v0 that they were made with flattens the gathers.
    used = json.loads((out / "run.json").read_text())["parameters"]["near_surface_velocity"]
    angle, radius, coherence = (
        found[f"crs_{name}.sgy"].values for name in ("angle", "nip_radius", "coherence")
    )
    trials = [0.8 * used, used, 1.25 * used]
    scores = scan_near_surface_velocity(
        plan_job(jimg.read(line)), np.radians(angle), radius, coherence, trials
    )
    assert scores.argmax() == 1
