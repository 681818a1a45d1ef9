import numpy as np
import pytest

import jimg
from experiments import scoring
from jimg.io.stores.checkpoint import fingerprint
from jimg.kirchhoff import depth_tables
from jimg.kirchhoff import operator as migrating
from jimg.kirchhoff.operator import demigrate_batches, migrate_batches
from jimg.runtime import streaming
from jimg.workflows import planning
from tests.made_line import MODEL, assert_same, made_line, write_line


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(streaming, "_SAMPLES_EACH", 2**13)


def test_lazy_traces_are_those_of_a_whole_read(tmp_path, small_batches):
    traces = made_line().traces.copy()
    traces[3], traces[200, 5] = 0, np.nan
    jimg.write_traces(tmp_path / "line.sgy", traces, made_line())
    whole, lazy = (jimg.read(tmp_path / "line.sgy", lazy=lazy) for lazy in (False, True))
    assert lazy.notes == whole.notes
    np.testing.assert_array_equal(lazy.traces, whole.traces)
    for rows in (np.array([[500, 2], [2, 199]]), slice(5, 400, 90), whole.geometry.offset > 500, 7):
        np.testing.assert_array_equal(lazy.traces[rows], whole.traces[rows])
    traces[10] *= -1
    jimg.write_traces(tmp_path / "other.sgy", traces, made_line())
    assert fingerprint(jimg.read(tmp_path / "other.sgy", lazy=True)) != fingerprint(lazy)


@pytest.mark.parametrize(
    "domain, offsets",
    [
        ("time", jimg.Axis(9, 70.0)),
        *(pytest.param(domain, None, marks=pytest.mark.slow) for domain in ("time", "depth")),
    ],
)
def test_batches_give_the_operator_s_results(domain, offsets, tmp_path, small_batches, monkeypatch):
    monkeypatch.setattr(depth_tables, "_VALUES_AT_ONCE", 60 * 41 * 64)
    survey = jimg.read(write_line(tmp_path / "line.sgy"), lazy=True)
    grid = jimg.Grid(jimg.Axis(41, 25.0), jimg.Axis(64, 0.008 if domain == "time" else 10.0), domain)
    operator = (jimg.KirchhoffTime if domain == "time" else jimg.KirchhoffDepth)(
        survey.geometry, grid, 1900.0, offsets=offsets
    )
    image = operator.migrate(made_line().traces)
    assert_same(operator.migrate(survey.traces), image)
    jimg.write_traces(tmp_path / "back.sgy", demigrate_batches(operator, lambda part: part(image)), survey)
    assert_same(jimg.read(tmp_path / "back.sgy", keep_empty=True).traces, operator(image))


@pytest.mark.parametrize("lazy_before", [False, True])
@pytest.mark.parametrize("lazy_after", [False, True])
def test_a_sum_resumes_in_the_order_that_it_began_in(
    lazy_before, lazy_after, tmp_path, small_batches, monkeypatch
):
    """Traces in memory are taken by midpoint, and those on disk as they lie."""
    monkeypatch.setattr(migrating.SaveClock, "is_due", lambda *given: True)
    survey, checkpoint, reported = jimg.read(write_line(tmp_path / "line.sgy"), lazy=True), {}, []
    grid = jimg.Grid(jimg.Axis(41, 25.0), jimg.Axis(64, 0.008))
    operator = jimg.KirchhoffTime(survey.geometry, grid, 1900.0, offsets=jimg.Axis(9, 70.0))
    traces = {True: survey.traces, False: np.asarray(survey.traces)}

    def interrupt(*given):
        if checkpoint:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        migrate_batches(operator, traces[lazy_before], interrupt, checkpoint)
    image, fold = migrate_batches(
        operator, traces[lazy_after], lambda stage, done, total: reported.append(done), checkpoint
    )
    assert_same(image, operator.T(traces[False]))
    assert_same(fold, operator.fold(traces[False]))
    assert (reported[0] > 0) == (lazy_before or not lazy_after)


def test_a_sum_with_other_offset_classes_resumes_to_the_right_fold(small_batches):
    line, grid = made_line(), jimg.Grid(jimg.Axis(41, 25.0), jimg.Axis(64, 0.008))
    traces = line.traces * (line.geometry.time.values > np.abs(line.geometry.offset)[:, None] / 1500)
    operator, done = jimg.KirchhoffTime(line.geometry, grid, 1900.0, offsets=jimg.Axis(9, 70.0)), 200
    image = operator.T(traces * (np.arange(len(traces)) < done)[:, None])
    saved = {"image": np.asarray(image), "unmuted": np.ones((2, traces.shape[1]), np.float32), "done": done}
    image, fold = migrate_batches(operator, traces, checkpoint={"migration": saved})
    assert_same(image, operator.T(traces))
    assert_same(fold, operator.fold(traces))


def test_too_few_batches_leave_no_file(tmp_path):
    with pytest.raises(jimg.InputError, match="do not add up"):
        jimg.write_traces(tmp_path / "short.sgy", iter([made_line().traces[:9]]), made_line())
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_large_survey_gets_its_velocity_from_partial_stacks(monkeypatch):
    monkeypatch.setattr(planning, "_MOST_SAMPLES", 0)
    random = np.random.default_rng(0)
    source = random.uniform(0, 1000, 6000)
    geometry = jimg.Geometry.along_line(
        source, source + random.uniform(-600, 600, 6000), jimg.Axis(128, 0.008)
    )
    job = jimg.plan_job(MODEL.record(geometry, 15.0), jimg.Choices(dx=25.0))
    assert len(job.traces) < 3000 < len(job.whole.traces)
    assert scoring.velocity_errors(jimg.path_integral(job).velocity, MODEL, (200, 800))[0] < 1
