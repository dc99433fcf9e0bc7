import json

import numpy as np
import pytest
import scipy.sparse
from plates import plate

from codedtrack import InputError, Tracker, load_model
from codedtrack.common import wire
from codedtrack.common.models.linear import file, matrices
from codedtrack.common.models.linear.sparse import sparse_of

D = 1089
BIG = plate(33)
SMALL = {
    "F": [[1, 1], [0, 1]],
    "Q": [1, 2],
    "x0": [3, 4],
    "P0": [[9, 1], [1, 9]],
    "B": [0.5, 1],
    "prior": "at_first_step",
    "observers": [
        {"name": "gps", "H": [1, 0], "R": 4, "offset": 2},
        {"columns": ["a", "b"], "H": 2, "R": [1, np.inf]},
        {"H": [[1, 0], [1, 1]], "R": [[2, 1], [1, 2]]},
    ],
}


def changed(i, j, value, both=False):
    matrix = scipy.sparse.eye_array(D).tolil()
    matrix[i, j] = value
    matrix[j, i] = value if both else matrix[j, i]
    return matrix


def test_shorthands_mean_the_same_in_a_model_that_is_too_large_to_be_dense(monkeypatch):
    expected = sparse_of(load_model(SMALL))
    for module in (file, matrices):
        monkeypatch.setattr(module, "MAX_STATES", 0)
    assert wire.dumps(load_model(SMALL)) == wire.dumps(expected)


def test_in_a_large_model_a_matrix_of_one_number_stands_for_that_number():
    columns = [f"c{at}" for at in range(D)]
    given, plain = (
        load_model({"F": 1, "x0": [0] * D, "P0": 1, "columns": columns} | numbers)
        for numbers in ({"Q": [[2]], "H": [1], "R": [[4]]}, {"Q": 2, "H": 1, "R": 4})
    )
    assert wire.dumps(given) == wire.dumps(plain)


def test_five_thousand_states_stay_sparse(tmp_path):
    model = plate(71)
    for name in "FQH":
        scipy.sparse.save_npz(tmp_path / f"{name}.npz", model[name])
    (tmp_path / "m.json").write_text(json.dumps(model | {name: f"{name}.npz" for name in "FQH"}))
    loaded = load_model(tmp_path / "m.json")
    assert (loaded.F.matrix != model["F"]).nnz == 0
    assert len(wire.dumps(loaded)) < 400 * 71**2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": changed(3, 3, -1)}, r"Q has a negative variance, -1, at \[3\]\[3\]"),
        ({"Q": changed(3, 5, 0.5)}, r"Q is not symmetric: \[3\]\[5\] is 0.5"),
        ({"P0": changed(3, 5, 2, both=True)}, "P0 is not positive semidefinite"),
        ({"F": changed(3, 5, np.nan)}, "F must be a matrix with a number in every place"),
        ({"F": changed(3, 5, np.inf)}, "F must be finite"),
        ({"F": BIG["H"]}, "F must be square"),
        ({"Q": np.ones(5)}, f"Q must be {D} × {D}"),
        ({"x0": [1, 2]}, f"x0 must have {D} values"),
        ({"H": np.ones((2, 5))}, f"H of observer 'sensor0' must be 2 × {D}"),
        ({"R": None}, "R of observer 'sensor0' is missing"),
        ({"F": np.ones((1500, 1500))}, "F has 2250000 entries"),
        ({"F": scipy.sparse.eye_array(10**6)}, "F is too big: the limits are 6000 states"),
    ],
)
def test_a_wrong_model_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        load_model(BIG | changes)


@pytest.mark.parametrize("scheme", [None, "central", "mds"])
def test_other_schemes_name_the_one_that_takes_it(scheme):
    with pytest.raises(InputError, match="needs --scheme gain"):
        Tracker(BIG, scheme=scheme)
