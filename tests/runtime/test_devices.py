import os
import subprocess
import sys
from pathlib import Path

import pytest

import jimg

RUNNING_AHEAD = """
import jax, jax.numpy as jnp, jimg
from jimg.runtime.devices import sum_devices

jimg.setup(cache=False)
def wander(shift, x):
    return jax.lax.fori_loop(0, 3000, lambda _, x: jnp.sin(x + shift), x)
exchange = jax.jit(lambda x: sum_devices(wander, jnp.ones(jax.device_count()), x))
x = jnp.ones(1000)
for k in range(20):
    x = exchange(x)
    for _ in range(k % 7 * 5):
        x = x + 1
print(jnp.isfinite(x).all())
"""


@pytest.mark.slow
def test_a_loop_that_runs_ahead_of_the_devices_does_not_hang():
    fresh = {name: value for name, value in os.environ.items() if name != "PJRT_NPROC"}
    ran = subprocess.run([sys.executable, "-c", RUNNING_AHEAD], env=fresh, capture_output=True, timeout=120)
    assert ran.stdout.split() == [b"True"], ran.stderr


@pytest.mark.slow
def test_setup_leaves_a_user_s_own_functions_right():
    code = "import jax, jimg, numpy as np; jimg.setup(cache=False); x = np.linspace(0, 2, 999, dtype='f4'); "
    code += "np.testing.assert_allclose(jax.jit(jax.numpy.arctan)(x), np.arctan(x), atol=1e-5)"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"XLA_FLAGS": ""}, check=True)


def test_jimg_does_without_the_arctan_that_wide_vectors_break():
    assert not [
        path for path in Path(jimg.__file__).parent.rglob("*.py") if "jnp.arctan(" in path.read_text()
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="glibc's setting is for Linux")
@pytest.mark.parametrize("given", [None, "glibc.malloc.arena_max=2"])
def test_the_program_asks_for_huge_pages_unless_the_user_has_tuned_glibc(given):
    code = "import os, sys, jimg.cli.app as a; "
    code += "a.main = lambda: print(os.environ['GLIBC_TUNABLES'], sys.argv[1:]); a.program()"
    variables = {name: value for name, value in (os.environ | {"GLIBC_TUNABLES": given}).items() if value}
    said = subprocess.check_output([sys.executable, "-c", code, "a b", "é"], env=variables, text=True)
    assert said == f"{given or 'glibc.malloc.hugetlb=1'} ['a b', 'é']\n"
