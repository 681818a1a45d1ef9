import numpy as np
import pytest

from jimg.core.arrays import distinct_rows, real_times, summing


@pytest.mark.parametrize("count", [0, 1, 200])
def test_distinct_rows_are_numpys(count):
    rows = np.random.default_rng(0).choice([-1.5, -0.0, 0.0, 2.0], (count, 3))
    distinct, index = np.unique(rows, axis=0, return_inverse=True)
    np.testing.assert_array_equal(distinct_rows(rows)[0], distinct)
    np.testing.assert_array_equal(distinct_rows(rows)[1], index.ravel())


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
@pytest.mark.parametrize("own", [np.float32, np.float64])
def test_a_real_matrix_multiplies_any_rows_as_scipy_does(dtype, own):
    random = np.random.default_rng(0)
    matrix = summing(random.integers(4, size=9), 4).astype(own)
    values = random.normal(size=(6, 9)) * (1 + 2j if np.issubdtype(dtype, np.complexfloating) else 1)
    strided = values.astype(dtype).T[:, ::2]
    np.testing.assert_array_equal(real_times(matrix, strided), matrix @ strided, strict=True)
