"""Least-squares reverse-time migration on reduced Marmousi, beside the plain image.

python -m experiments.least_squares_rtm MODELS
"""

import numpy as np

import jimg
from experiments import reduced_marmousi
from jimg.synthetic.born import smooth_slowness
from jimg.wave.imaging import depth_derivative


def main() -> None:
    setting = reduced_marmousi.from_command_line(__doc__, iterations=15, shots=20, record=2.4)
    grid = setting.grid
    operator = jimg.ReverseTime(
        jimg.WaveSolver(
            setting.geometry, grid, smooth_slowness(grid, setting.truth, 200.0), setting.frequency
        )
    )
    truth = np.asarray(depth_derivative(np.log(setting.truth), 1.0))
    traces = operator(truth)

    # Illumination fades about as depth does.
    depth = np.linspace(0.05, 1, grid.z.size, dtype=np.float32)
    solution = jimg.conjugate_gradients(
        operator, traces, setting.iterations, preconditioner=lambda g: g * depth
    )
    images = {"RTM": operator.T(traces) * depth, "Least squares": solution.x, "True": truth}
    for name in ("RTM", "Least squares"):
        correlation = np.corrcoef(np.ravel(images[name]), truth.ravel())[0, 1]
        print(f"{name}: correlation with the truth {correlation:.2f}")
    print(f"residual {solution.history[-1]:.3f} of the data")
    scaled = {name: image / np.std(image) for name, image in images.items()}
    setting.draw("least_squares_rtm", "Amplitude over its rms", scaled, cmap="gray_r", vmin=-3, vmax=3)


if __name__ == "__main__":
    main()
