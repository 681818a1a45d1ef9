"""Picking and checking records whose wavelet changes with offset."""

import json
from dataclasses import replace

import numpy as np
import pytest

from jimg import Axis, Geometry, Survey, pick_first_arrivals, read, read_section, ricker, write_traces
from jimg.io.statics import read_picks
from jimg.processing.arrivals.shot_checks import check_shots


def hammer_line(scale=1.0):
    """A faint first arrival whose pitch and shape change from trace to trace, and loud ground roll."""
    random = np.random.default_rng(0)
    shots, receivers = np.arange(2, 92, 8)[:, None], np.arange(0, 96, 4)
    geometry = Geometry.along_line(scale * shots, scale * receivers, Axis(1200, 0.0005, -0.01))
    distance = np.abs(geometry.offset)[:, None] / scale
    arrivals = np.minimum(distance / 400, 0.03 + distance / 1800)

    def wave(start, frequency, decay):
        phase = 2 * np.pi * frequency * (geometry.time.values - start).clip(0)
        return phase * np.sin(phase) * np.exp(-phase / decay)

    pitch, ringing = random.uniform((45, 1.5), (110, 5), (len(distance), 2)).T[..., None]
    traces = (
        wave(arrivals, pitch, ringing)
        + 4 * wave(distance / 220, 40, 3)
        + 3 * wave(arrivals + 0.008, 0.7 * pitch, 3)
    )
    traces = traces / distance + 3e-4 * random.standard_normal(traces.shape)
    return Survey(traces.astype(np.float32), geometry), arrivals[:, 0]


def test_breaks_are_picked_alike_at_any_scale():
    survey, arrivals = hammer_line()
    picks = pick_first_arrivals(survey)
    assert (
        np.mean(np.abs(picks.times - arrivals) < 0.002) > 0.95
        and abs(np.nanmean(picks.times - arrivals)) < 0.001
    )
    small = pick_first_arrivals(hammer_line(1 / 12)[0])
    assert np.mean(np.abs(small.times - picks.times) < 2e-4) > 0.97


def test_shots_that_are_reversed_misplaced_or_early_are_named():
    survey, _ = hammer_line()
    assert check_shots(survey) == []
    traces, source = (
        survey.traces.reshape(12, 24, -1).copy(),
        survey.geometry.source.reshape(12, 24, 3).copy(),
    )
    traces[1], traces[8] = traces[1, ::-1].copy(), np.roll(traces[8], 24, axis=1)
    source[5, :, 0] += 13
    geometry = Geometry.from_world(source.reshape(-1, 3), survey.geometry.receiver, survey.geometry.time)
    faults = {fault.rows[0] // 24: fault for fault in check_shots(Survey(traces.reshape(288, -1), geometry))}
    assert {shot: fault.kind for shot, fault in faults.items()} == {
        1: "reversed",
        5: "misplaced",
        8: "trigger",
    }
    assert faults[5].size == pytest.approx(-13, abs=2) and faults[8].size == pytest.approx(0.012, abs=0.002)
    assert "early" in faults[8].words


def test_info_names_the_record_of_a_reversed_shot(cli, tmp_path):
    survey, _ = hammer_line()
    survey.traces[24:48] = survey.traces[24:48][::-1].copy()
    write_traces(tmp_path / "a", survey.traces, survey)
    assert "Record 2 (at x = 10 m) has its channels reversed" in cli("info", tmp_path / "a", "--check")[1]


LINES = {
    "refrapy_01": None,
    "refrapy_02": "field_example_02_coordinates.txt",
    "danube_island": "geometry.csv",
}


@pytest.mark.parametrize("name", ["refrapy_01", "refrapy_02"])
def test_the_authors_picks_are_matched(shared_data, name):
    folder = shared_data / "near_surface" / name
    survey = read(folder, geometry=LINES[name] and folder / LINES[name])
    theirs, ours = read_picks(next(folder.glob("*.sgt")), survey), pick_first_arrivals(survey)
    error = (ours.times - theirs)[np.isfinite(theirs)]
    assert len(error) == {"refrapy_01": 120, "refrapy_02": 207}[name]
    assert np.mean(np.abs(error) < ours.period / 4) >= 0.85 and abs(np.nanmean(error)) < 0.001


@pytest.mark.parametrize("from_seg2", [True, False])
def test_clipped_blows_after_a_restless_wait_are_picked_at_their_onsets(shared_data, from_seg2):
    folder = shared_data / "near_surface/pyrefra"
    survey = read(folder, geometry=folder / "stations.csv", delay=-0.2)
    theirs = read_picks(folder / "authors_picks.csv", survey)
    ours = pick_first_arrivals(survey if from_seg2 else Survey(survey.traces, survey.geometry))
    assert ours.source == "impulsive"
    assert np.mean(np.abs(ours.times - theirs)[np.isfinite(theirs)] < 0.002) >= 0.85


@pytest.mark.parametrize("clip", [1.0, 0.02])
def test_a_footstep_before_the_blow_does_not_make_a_vibrator(clip):
    survey, _ = hammer_line()
    time, peak = Axis(1600, 0.0005, -0.21), np.abs(survey.traces).max()
    step = 0.01 * peak * np.exp(-(((time.values + 0.12) / 0.01) ** 2))
    traces = (np.pad(survey.traces, ((0, 0), (400, 0))) + step).clip(-clip * peak, clip * peak)
    assert pick_first_arrivals(Survey(traces, replace(survey.geometry, time=time))).source == "impulsive"


@pytest.mark.slow
@pytest.mark.parametrize("name", LINES)
def test_from_the_recorders_files_to_a_tomogram(cli, shared_data, tmp_path, name):
    folder = shared_data / "near_surface" / name
    geometry = ("--geometry", folder / LINES[name]) if LINES[name] else ()
    assert cli("prepare", folder, *geometry, "--only", "refraction-statics", "-o", tmp_path)[0] == 0
    assert json.loads((tmp_path / "run.json").read_text())["parameters"]["pick_misfit"] < 0.002
    model = read_section(tmp_path / "near_surface.sgy")
    assert model.grid.domain == "depth" and 150 < model.values.min() < 800 < 1800 < model.values.max() < 4000
    assert (tmp_path / "picks.sgt").exists()


@pytest.mark.parametrize("echo", [0.0, 1.0])
def test_a_vibrator_is_picked_at_its_ray_s_time_even_if_the_ground_rings(echo):
    geometry = Geometry.along_line(np.c_[0:800:100], np.arange(10, 800, 20), Axis(400, 0.002))
    distance = np.abs(geometry.offset)
    arrivals = np.minimum(distance / 1200, 0.03 + distance / 2400)
    after = geometry.time.values - arrivals[:, None]
    traces = sum((-echo) ** k * np.asarray(ricker(after - 0.014 * k, 30.0)) for k in range(8))
    picks = pick_first_arrivals(Survey(np.float32(traces), geometry), source="vibroseis")
    assert np.nanmedian(picks.times - arrivals) == pytest.approx(0, abs=0.005 if echo else 0.002)
