import numpy as np

from jimg.signal.wavelets import ricker


def test_ricker_is_zero_phase_and_peaks_at_its_frequency():
    times = 0.002 * np.arange(-500, 500)
    spectrum = np.fft.rfft(np.fft.ifftshift(ricker(times, 25.0)))
    assert ricker(0.0, 25.0) == 1
    assert np.fft.rfftfreq(1000, 0.002)[np.abs(spectrum).argmax()] == 25
    assert np.abs(spectrum.imag).max() < 1e-5 * spectrum.real.max()
