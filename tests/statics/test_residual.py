import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jimg import InputError
from jimg.statics.residual import residual_statics
from jimg.statics.stations import Stations
from tests.statics.shifted_line import clean_line, short_wavelength_rms, with_delays


@pytest.mark.parametrize(
    ("most", "noise", "limit"), [(0.016, 1.0, 0.002), (0.028, 0.3, 0.002), (0.0, 0.0, 0.0005)]
)
def test_random_delays_are_undone(most, noise, limit):
    survey, delays = with_delays(clean_line(), most, noise)
    left = residual_statics(survey).plus(delays.source, delays.receiver)
    assert short_wavelength_rms(left.sources, left.source) < limit
    # Delays of nearly a period leave the cycle of a lone trace at the line's end open.
    assert short_wavelength_rms(left.receivers, left.receiver, least_fold=1 + (most > 0.02)) < limit


def test_a_limit_in_milliseconds_is_refused():
    with pytest.raises(InputError, match="in seconds"):
        residual_statics(clean_line(), max_shift=16)


@given(st.integers(0, 1000))
def test_station_medians_ignore_gaps_and_rounded_coordinates(seed):
    random = np.random.default_rng(seed)
    x = random.permutation(np.repeat(25.0 * np.arange(5), 6))
    stations = Stations.at(np.column_stack([x + random.uniform(0, 0.05, 30), 0 * x, 0 * x]))
    values = np.where(random.random(30) < 0.3, np.nan, random.random(30))
    known = [values[(x == 25 * k) & np.isfinite(values)] for k in range(5)]
    np.testing.assert_allclose(stations.median(values), [np.median(v) if len(v) else 0 for v in known])
