import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxest as je
from jaxest._data.rows import padded_length
from support import compilations, decay_model


def test_columns_arrays_and_constants():
    source = np.arange(6.0).reshape(3, 2)
    data = je.Data([0, 1, 1], {"C": source, "u": 2, "y": [1, None, 3]})
    source[0, 1] = 99
    assert_array_equal(data["C[1]"], [1, 3, 5])
    assert_array_equal(data.to_frame(), [[0, 1, 2, 1], [2, 3, 2, np.nan], [4, 5, 2, 3]])
    assert (len(data), data.columns, float(data.t0)) == (3, ("C", "u", "y"), 0)
    assert_array_equal(jax.jit(lambda d: d)(data)["C"], data["C"])
    with pytest.raises(ValueError, match="read-only"):
        data["u"][0] = 1


def test_from_frame_says_what_it_skips():
    frame = pd.DataFrame({"t": [0, 1], "y": pd.array([1, None], "Int64"), "who": ["a", "b"]})
    for data in je.Data.from_frame(frame, time="t"), je.Data.from_frame(frame.set_index("t")):
        assert_array_equal(data.to_frame()["y"], [1, np.nan])
        assert data.columns == ("y",)
        assert "'who'" in repr(data)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.Data([0, 2, 1]), "time decreases from 2 to 1 in row 2"),
        (lambda: je.Data([0, np.nan]), "time in row 1 is nan"),
        (lambda: je.Data([]), "empty"),
        (lambda: je.Data([[0, 1]]), "one-dimensional"),
        (lambda: je.Data([0, 5], {"y": [1, np.inf]}), r"'y' is infinite in row 1 \(time 5\)"),
        (lambda: je.Data([0, 1], {"y": [1, 2, 3]}), "'y' has 3 rows, but the time has 2"),
        (lambda: je.Data([0, 1], {"y": ["a", "b"]}), "'y' must be a number"),
        (lambda: je.Data([0, 1], t0=0.5), "t0 is 0.5"),
        (lambda: je.Data([0], {"feed": 1}, interpolate="fed"), "did you mean 'feed'"),
        (lambda: je.Data([0], {"feed": 1})["Feed"], "did you mean 'feed'"),
        (lambda: je.Data.from_frame(pd.DataFrame({"t": []}), time="t"), "empty"),
        (
            lambda: je.Data.from_frame(pd.DataFrame({"time": [1]}), time="tim"),
            "did you mean 'time'",
        ),
        (lambda: je.Data.from_frame(pd.DataFrame({"y": [1, "x"]})), "'y' holds 'x' in row 1"),
    ],
)
def test_bad_data(make, message):
    with pytest.raises(je.InputError, match=message):
        make()


@pytest.mark.parametrize("verb", [je.filter, je.smooth, je.log_likelihood, je.fit])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (je.Data([0], {"u": 0, "Y": 1}), "no column for the model's output 'y'; did you mean 'Y'"),
        (je.Data([0], {"y": 1}), "no column for the model's input 'u'"),
        (je.Data([0, 1], {"u": [np.nan, 1], "y": 1}), "input 'u' has no value in the first row"),
        (je.Data([0], {"u": 0, "y": [[1, 2]]}), r"'y' has shape \(1, 2\)"),
        (je.Data([0, 0.7], {"u": 0, "y": 1}), "0.7 is not a whole number of steps of dt = 0.5"),
        (pd.DataFrame({"y": [1]}), "must be a jaxest.Data"),
    ],
)
def test_data_that_do_not_suit_the_model(verb, data, message):
    model = decay_model(drift=None, step=lambda t, x, u, p: {"x": x.x}, dt=0.5)
    with compilations() as seen, pytest.raises(je.InputError, match=message):
        verb(model, data)
    assert not seen


@given(st.integers(1, 10**7))
def test_padding_adds_at_most_a_quarter(length):
    assert length <= padded_length(length) <= max(length + 15, 1.25 * length)
