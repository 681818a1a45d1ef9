"""What `test_processes` computes in one process and in two."""

import functools
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jimg


@functools.cache
def results():
    from tests.operators.cases_kirchhoff import kirchhoff_time_gathers
    from tests.operators.cases_wave import reverse_time

    random, found = np.random.default_rng(0), {}
    kirchhoff, wave = kirchhoff_time_gathers(np.float32), reverse_time(np.float32)
    for name, operator, home in (
        ("kirchhoff", kirchhoff, lambda op: op.velocity),
        ("wave", wave, lambda op: op.solver.velocity),
    ):

        def power(velocity, traces, operator=operator, home=home):
            changed = eqx.tree_at(home, operator, velocity)
            image = changed.T(traces)
            return jnp.sum(image**2), (image, changed(image))

        traces = random.standard_normal(operator.out_shape, np.float32)
        leaves = jax.tree.leaves(jax.jit(jax.grad(power, (0, 1), has_aux=True))(home(operator), traces))
        found |= {f"{name} {k}": np.asarray(leaf) for k, leaf in enumerate(leaves)}
    cube = jimg.VelocityCube(kirchhoff.geometry, kirchhoff.grid, [1800.0, 2400.0])
    traces = random.standard_normal(kirchhoff.out_shape, np.float32)
    return found | {"cube": np.asarray(jax.jit(jax.grad(lambda d: jnp.sum(cube(d) ** 2)))(traces))}


if __name__ == "__main__":
    jimg.setup(coordinator=sys.argv[1], processes=2, process=int(sys.argv[2]))
    np.savez(sys.argv[3], **results())
    sys.exit()
