"""Full-waveform inversion on reduced Marmousi, from low frequencies to high.

python -m experiments.waveform_inversion MODELS
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jimg
from experiments import reduced_marmousi
from jimg.signal.filters import band_response
from jimg.synthetic.born import smooth_slowness

SLOWEST, FASTEST = 1400.0, 4800.0


def velocity_of(change: jax.Array, start: jax.Array) -> jax.Array:
    """Deeper cells take larger steps, since less energy reaches them."""
    return jnp.clip(start * jnp.exp(change * jnp.linspace(0.3, 1.5, start.shape[1])), SLOWEST, FASTEST)


def misfit(change: jax.Array, batch: tuple) -> jax.Array:
    solver, recorded, response, far = batch
    modelled = solver.replace(velocity=velocity_of(change, solver.velocity)).model()
    filtered = (jnp.fft.irfft(jnp.fft.rfft(traces) * response) for traces in (modelled, recorded))
    return jnp.log(jimg.data_misfit(*filtered, live=far))


def main() -> None:
    setting = reduced_marmousi.from_command_line(__doc__, iterations=12, shots=12, record=3.0)
    grid, geometry, peak = setting.grid, setting.geometry, setting.frequency
    start = smooth_slowness(grid, setting.truth, 300.0)
    solver = jimg.WaveSolver(geometry, grid, start, peak, max_velocity=FASTEST, storage="all")
    recorded = solver.replace(velocity=setting.truth).model()

    frequency = np.fft.rfftfreq(geometry.time.size, geometry.time.step)
    far = jnp.abs(geometry.offset)[:, None] / 1000
    bands = (jnp.asarray(band_response(frequency, (0, top * peak))) for top in (0.5, 1.0, 2.5))
    stages = [jimg.Stage(setting.iterations, [(solver, recorded, response, far)]) for response in bands]
    found = jimg.descend(misfit, jnp.zeros(grid.shape), optax.lbfgs(), stages)

    velocity = np.asarray(velocity_of(found.model, solver.velocity))
    print(f"rms error {setting.error(start):.0f} m/s at the start, {setting.error(velocity):.0f} m/s after")
    models = {"Start": start, "Inverted": velocity, "True": setting.truth}
    setting.draw("waveform_inversion", "m/s", models, vmin=1500, vmax=4200)


if __name__ == "__main__":
    main()
