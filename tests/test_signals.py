import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxest as je


def test_block_average_skips_gaps_and_keeps_the_last_rows():
    values = np.array([1, 3, np.nan, 5, np.nan, np.nan, 7])
    assert_array_equal(je.signals.block_average(values, 2), [2, 5, np.nan, 7])
    assert_array_equal(jax.jit(lambda v: je.signals.block_average(v, 2))(values), [2, 5, np.nan, 7])


def test_causal_smoothing_has_vallinos_weights():
    response = je.signals.causal_savgol(np.eye(12)[6], 6)
    assert_allclose(response, np.r_[np.zeros(6), 11, 8, 5, 2, -1, -4] / 21, atol=1e-12)
    assert_allclose(np.linalg.norm(response), 0.723747, rtol=1e-6)


def test_causal_smoothing_leaves_its_polynomials_and_gaps_alone():
    values = np.where(np.arange(20) == 9, np.nan, np.arange(20.0) ** 2)
    assert_allclose(je.signals.causal_savgol(values, 5, degree=2), values, atol=1e-9)


def test_a_prbs_is_white_over_its_period():
    bits = je.signals.prbs(62, order=5)
    assert_array_equal(bits[:31], bits[31:])
    assert_array_equal([bits[:31] @ bits[k : k + 31] for k in range(1, 31)], -1)
    assert_array_equal(
        je.signals.prbs(9, order=5, hold=3, shift=4, levels=(0, 2)), np.repeat(bits[4:7] + 1, 3)
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: je.signals.prbs(5, order=99),
        lambda: je.signals.block_average([], 2),
        lambda: je.signals.causal_savgol([1], 1),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(je.InputError):
        call()
