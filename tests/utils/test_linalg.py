"""Operations on stacks, against NumPy's own."""

import numpy as np
import pytest

from hji_support.utils.linalg import quantiles


@pytest.mark.parametrize("rows", [2, 7, 100])
def test_quantiles_are_numpys_whatever_the_gaps(rows):
    rng = np.random.default_rng(rows)
    values = rng.standard_normal((rows, 6))
    values[1:][rng.random((rows - 1, 6)) < 0.3] = np.nan
    shares = [0, 0.1, 0.5, 0.8, 1]
    assert quantiles(values, shares) == pytest.approx(np.nanquantile(values, shares, axis=0))
