"""What a job compiles, and what the next line of the survey need not compile again."""

from contextlib import contextmanager

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jimg.core.rounding import power_of_two, rounded_columns, rounded_count
from jimg.jobs.path_integral import path_integral
from jimg.jobs.planning import plan_job
from jimg.synthetic.gradient_line import GradientModel, split_spread
from tests.made_line import made_line

COSTLY = {"jit(_round)", "jit(_with_batch)"}


@contextmanager
def compilations():
    names = []

    def note(event, seconds, fun_name="", **others):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def test_the_next_line_reuses_the_scan_and_the_migration_and_is_imaged_right():
    """It lies elsewhere, on a faster earth, with other stations, and with more of them."""
    first = plan_job(made_line())
    path_integral(first)
    earth = GradientModel(1950.0, 0.4, ((1, ((4000, 280), (7000, 280))), (1, ((4000, 620), (7000, 500)))), ())
    line = split_spread(5000 + 48 * np.arange(24), 48 * np.arange(-12, 13), made_line().geometry.time)
    second = plan_job(earth.record(line, 15.0))
    assert len(second.geometry) != len(first.geometry) and second.grid.shape != first.grid.shape
    with compilations() as names:
        result = path_integral(second)
    assert "jit(extract)" in names and not COSTLY & set(names)
    # What runs outside `jit` compiles too, a program for each operation; `stage` is a copy to the device.
    assert len([name for name in names if name != "jit(stage)"]) <= 10, names
    time = 2 / 0.4 * np.log(1 + 0.4 * 280 / 1950)
    truth = 1950 * np.sqrt(np.expm1(0.4 * time) / (0.4 * time))
    found = np.median(result.velocity.values[:, round(time / second.grid.z.step)])
    assert abs(found / truth - 1) < 0.01


@given(st.integers(1, 10**7))
def test_rounding_adds_little_and_leaves_its_own_results(count):
    for rounded, most in (
        (rounded_count, 1.25 * count),
        (rounded_columns, count + 63),
        (power_of_two, 2 * count),
    ):
        assert count <= rounded(count) == rounded(rounded(count)) <= most
