from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import jimg
from jimg import Axis, Geometry, Grid, InputError, Section
from jimg.processing.arrivals.picking import ArrivalPicks
from jimg.processing.recipes import Outcome
from jimg.workflows import depth_start
from jimg.workflows.depth import _safe_start
from jimg.workflows.depth_judging import judged
from jimg.workflows.depth_start import Weathering, weathering_of, without_long_statics
from jimg.workflows.job import ImagingJob

TIMED = Grid(Axis(41, 25.0), Axis(101, 0.008))


def job_at(elevation, measured=None):
    source = np.arange(0, 1001, 100.0)[:, None]
    heights = {"source_elevation": elevation, "receiver_elevation": elevation}
    geometry = Geometry.along_line(source, source + np.arange(-300, 301, 50), TIMED.z, **heights)
    limits = np.full(41, elevation), jimg.Aperture(), Axis(4, 100.0), 25.0, np.ones(3), np.ones(101), 20.0
    return ImagingJob(np.zeros(geometry.shape, np.float32), geometry, TIMED, *limits, measured=measured)


def test_a_start_in_depth_keeps_its_elevations():
    z = Axis(80, 10.0)
    given = Section(np.tile(2000 + z.values, (41, 1)), Grid(TIMED.x, z, "depth"), datum=np.asarray(150.0))
    job = jimg.plan_depth(job_at(100.0), given, depth=600, dz=5)
    assert job.datum == 100
    np.testing.assert_allclose(job.start.values[7], 2050 + job.grid.z.values, rtol=1e-6)


def test_water_lies_on_the_floor_and_a_late_wavelet_moves_the_clock():
    floor = SimpleNamespace(velocity=1480.0, time_at=lambda x: 0.2 + x / 1e4)
    timed = job_at(0.0, SimpleNamespace(delay=0.012, sea_floor=floor, trend=None, subtracted=None))
    job = jimg.plan_depth(timed, timed.section(np.full(TIMED.shape, 2000.0)), interval=True)
    np.testing.assert_allclose(job.fixed[[0, -1]], [148, 222])
    np.testing.assert_allclose(
        job.start.values, np.where(job.grid.z.values < job.fixed[:, None], 1480, 2000), rtol=1e-5
    )
    assert job.geometry.time.start == job.whole.geometry.time.start == -0.012


@pytest.mark.parametrize(("rock", "failure"), [(1500.0, None), (1270.0, "poor")])
def test_rock_that_is_slower_than_the_water_is_taken_for_multiples(rock, failure):
    floor = SimpleNamespace(velocity=1480.0, time_at=lambda x: 0.2 + 0 * x)
    timed = job_at(0.0, SimpleNamespace(delay=0.0, sea_floor=floor, trend=None, subtracted=None))
    job = jimg.plan_depth(timed, timed.section(np.full(TIMED.shape, 1800.0)), interval=True)
    quality = verdict_on(job, np.where(np.abs(job.grid.z.values - 400) < 60, rock, job.start.values))
    assert {one.name: one.failure for one in quality.failed}.get("slower_than_water") == failure


def verdict_on(job, velocity, events=1.0):
    coarse, zeros = Grid(Axis(20, 50.0, 25), Axis(28, 25.0, 12.5), "depth"), 0 * velocity
    fit = dict(coarse=coarse, events=events * np.ones(coarse.shape), flatness=[0.5], chosen=0)
    fit |= dict(moveout=np.zeros(20), unsettled=zeros, uncertainty=zeros, depth_uncertainty=zeros)
    return judged(job, SimpleNamespace(velocity=velocity, **fit), velocity)[0]


def test_a_stretch_with_no_events_is_named():
    timed = job_at(0.0)
    job = jimg.plan_depth(timed, timed.section(np.full(TIMED.shape, 2000.0)), interval=True)
    assert verdict_on(job, job.start.values).unfixed == ()
    events = np.ones((20, 28))
    events[7:14, 10:] = 0
    quality = verdict_on(job, job.start.values, events)
    (place,) = quality.unfixed
    assert 350 < place.x[0] < place.x[1] < 700 and 250 < place.depth[0] < 450 and place.depth[1] > 600
    assert str(place) in quality.sentence


def test_a_start_as_slow_as_the_multiples_is_replaced_unless_it_is_only_to_be_judged():
    timed = job_at(0.0)
    slow, near, primaries = (timed.section(np.full(TIMED.shape, v)) for v in (1500.0, 1900.0, 2000.0))
    for given, rounds, expected in ((slow, 8, 2000), (slow, 0, 1500), (near, 8, 1900)):
        job = jimg.plan_depth(timed, given, interval=True, primaries=primaries)
        np.testing.assert_allclose(_safe_start(job, rounds)[0], expected, rtol=1e-3)


def test_dix_s_fit_does_not_ring_under_the_sea_floor():
    floor = SimpleNamespace(velocity=1500.0, time_at=lambda x: 0.3 + 0 * x)
    timed = job_at(0.0, SimpleNamespace(delay=0.0, sea_floor=floor, trend=None, subtracted=None))
    wet = np.minimum(0.3 / TIMED.z.values.clip(1e-3), 1)
    job = jimg.plan_depth(
        timed, timed.section(np.tile(np.sqrt(wet * 1500**2 + (1 - wet) * 2100**2), (41, 1)))
    )
    np.testing.assert_allclose(job.start.values[:, job.grid.z.values > 225], 2100, rtol=0.003)


def test_rock_under_water_starts_at_its_own_depth():
    floor = SimpleNamespace(velocity=1500.0, time_at=lambda x: 0.3 + 0 * x)
    timed = job_at(0.0, SimpleNamespace(delay=0.0, sea_floor=floor, trend=None, subtracted=None))
    # Velocity that rises by 1.2 m/s in a metre rises exponentially with time.
    wet, dry = TIMED.z.values.clip(1e-6, 0.3), (TIMED.z.values - 0.3).clip(0)
    rms = np.sqrt((wet * 1500**2 + 2000**2 * np.expm1(1.2 * dry) / 1.2) / (wet + dry))
    job = jimg.plan_depth(timed, timed.section(np.tile(rms, (41, 1))))
    z = job.grid.z.values
    rock = (z > 235) & (z < 750)
    np.testing.assert_allclose(job.start.values[7, rock], 2000 + 1.2 * (z[rock] - 225), rtol=0.01)


def test_above_the_first_event_the_rock_starts_from_the_tomogram_and_not_from_a_guess():
    z = Axis(60, 2.0)
    slowness = np.tile(np.where(z.values < 19, 1 / 1000, 1 / 2500), (2, 1))
    top = Weathering(slowness, Grid(Axis(2, 1000.0), z, "depth"), 60.0, 0.0)
    trend = SimpleNamespace(first_event=0.35, significance=50.0)
    timed = job_at(0.0, SimpleNamespace(delay=0.0, sea_floor=None, trend=trend, first_arrivals=None))
    # Exact from the first event down, and held above it.
    rms = np.sqrt(2500**2 - 0.038 * (2500**2 - 1000**2) / TIMED.z.values.clip(0.35))
    job = jimg.plan_depth(timed, timed.section(np.tile(rms, (41, 1))), weathering=top)
    np.testing.assert_allclose(job.start.values[7, job.grid.z.values > 40], 2500, rtol=0.01)


def test_a_few_picks_that_skip_a_cycle_do_not_discredit_the_tomogram():
    geometry = Geometry.along_line(np.c_[0:600:100], np.arange(10, 600, 20), TIMED.z)
    distance = np.abs(geometry.offset)
    skipped = np.random.default_rng(0).random(len(distance)) < 0.08
    picks = ArrivalPicks(np.minimum(distance / 900, 0.04 + distance / 2400) + 0.05 * skipped, 0.03)
    measured = SimpleNamespace(first_arrivals=SimpleNamespace(picks=picks), sea_floor=None)
    assert weathering_of(SimpleNamespace(measured=measured, outcomes=()), geometry).misfit < 0.004


def test_the_weathering_hangs_from_the_ground():
    top = Weathering(np.full((2, 30), 1 / 800), Grid(Axis(2, 1000.0), Axis(30, 4.0), "depth"), 40.0, 0.0)
    timed = job_at(100.0)
    velocity = timed.section(np.full(TIMED.shape, 2000.0))
    job = jimg.plan_depth(timed, velocity, interval=True, weathering=top, datum=130.0, dz=5)
    np.testing.assert_allclose(job.start.values[:, :12], 800, rtol=0.01)
    np.testing.assert_allclose(job.trusted, 70)
    # Under it an event keeps its time and its rms velocity: the weathering is not counted twice.
    column = job.start.values[7, 6:]
    down = np.cumsum(2 * 5 / column) < 0.6
    assert job.bare and np.sqrt(column[down].sum() / np.sum(1 / column[down])) == pytest.approx(2000, 0.01)
    np.testing.assert_allclose(column[~down], 2000, rtol=1e-5)
    faint = replace(top, slowness=np.full((2, 30), 1 / 1700))
    job = jimg.plan_depth(timed, velocity, interval=True, weathering=faint, datum=130.0, dz=5)
    assert not job.bare and np.allclose(job.start.values, 2000)
    with pytest.raises(InputError, match="too coarse"):
        jimg.plan_depth(timed, velocity, interval=True, dz=30)


@pytest.mark.slow
def test_a_tomogram_that_the_reflections_contradict_is_dropped():
    timed = jimg.plan_job(jimg.synthetic.small_line())
    x, z = Axis(30, timed.grid.x.end / 29), Axis(30, 4.0)
    bodies = np.where(np.arange(30) // 2 % 2, 1 / 600, 1 / 1900)[:, None] * np.ones(30)
    velocity = jimg.path_integral(timed).velocity
    false = Weathering(bodies, Grid(x, z, "depth"), 60.0, 0.0)
    job = jimg.plan_depth(timed, velocity, weathering=false, depth=900, dz=10)
    result = jimg.depth_imaging(job, rounds=1)
    assert job.bare and [one[:2] for one in result.outcomes] == [("near-surface", False)]
    assert result.velocity.values.min() > 0.8 * velocity.values.min()


def test_lateral_changes_are_not_corrected_twice_and_a_bad_fit_is_not_used(monkeypatch):
    slowness = np.linspace(1 / 600, 1 / 1200, 50)[:, None] * np.ones(8)
    monkeypatch.setattr(depth_start, "_tomogram", lambda *_: (slowness, np.array([0, 20, 4, 20, 0.004, 200])))
    geometry = job_at(0.0).geometry

    def found(period, *outcomes):
        arrivals = SimpleNamespace(picks=ArrivalPicks(np.abs(geometry.offset) / 900, period))
        measured = SimpleNamespace(first_arrivals=arrivals, sea_floor=None)
        return weathering_of(SimpleNamespace(measured=measured, outcomes=outcomes), geometry)

    statics = Outcome("delay-time-statics", True, "")
    assert np.ptp(found(0.04, statics).slowness) < 1e-9
    assert np.ptp(found(0.04, statics._replace(applied=False)).slowness) > 0.9 * np.ptp(slowness)
    assert "no model fits" in found(0.01)


def test_long_statics_go_back_into_the_traces_and_short_ones_do_not():
    geometry = job_at(0.0).geometry
    ends = np.stack([geometry.source[:, 0], geometry.receiver[:, 0]])
    long, short = 0.01 * np.sin(ends / 200).sum(axis=0), 0.006 * np.cos(np.pi * ends[1] / 50)
    traces = np.tile(np.asarray(jimg.ricker(TIMED.z.values - 0.4, 10.0)), (len(geometry), 1))
    ready = SimpleNamespace(survey=jimg.Survey(traces, geometry), residual_statics=long + short)
    power = without_long_statics(ready).traces ** 2
    # Beyond the last shot a station has too few traces to tell long from short.
    missed = (power @ TIMED.z.values / power.sum(axis=1) - 0.4 + long)[np.abs(ends[1] - 500) <= 500]
    assert np.abs(missed).max() < 0.002


def test_first_arrivals_are_fitted_only_where_they_change_along_the_line():
    geometry = job_at(0.0).geometry

    def found(velocity):
        arrivals = SimpleNamespace(picks=ArrivalPicks(np.abs(geometry.offset) / velocity, 0.04))
        survey, measured = SimpleNamespace(geometry=geometry), SimpleNamespace(first_arrivals=arrivals)
        ready = SimpleNamespace(survey=survey, measured=measured, residual_statics=0.0, statics=0.01)
        return depth_start.first_arrivals_of(ready)

    assert found(1500.0) is None
    velocity = 1500 + geometry.midpoint
    np.testing.assert_allclose(found(velocity)[1], np.abs(geometry.offset) / velocity + 0.01)


def test_picks_ahead_of_a_zero_phase_wavelet_are_put_back_and_true_ones_are_not():
    distance = np.tile(np.arange(25, 1000, 25.0), 5)
    direct = distance / 1900
    assert depth_start._pick_lead(
        distance, np.where(direct > 0.045, direct - 0.045, np.nan)
    ) == pytest.approx(0.045)
    assert depth_start._pick_lead(distance, np.minimum(distance / 600, 0.08 + direct)) == 0


def test_eta_goes_to_the_depth_of_its_time_and_stays_out_of_the_water():
    floor = SimpleNamespace(velocity=1500.0, time_at=lambda x: 0.2 + 0 * x)
    timed = job_at(0.0, SimpleNamespace(delay=0.0, sea_floor=floor, trend=None, subtracted=None))
    eta = timed.section(np.tile(TIMED.z.values / 4, (41, 1)))
    job = jimg.plan_depth(timed, timed.section(np.full(TIMED.shape, 2000.0)), interval=True, eta=eta, dz=5)
    z = job.grid.z.values
    exact = np.where(z < 150, 0, (0.2 + (z - 150) / 1000) / 4)
    np.testing.assert_allclose(job.medium(2000.0).epsilon[7, z < 700], exact[z < 700], atol=1e-3)
