import json

import numpy as np
import pytest
import scipy.sparse

from codedtrack import InputError, load_model

SENSOR = {"name": "gps", "columns": ["p"], "H": [[1, 0]], "R": [[4]]}
MODEL = {
    "F": [[1, 1], [0, 1]],
    "Q": [[1, 0], [0, 1]],
    "x0": [0, 0],
    "P0": [[9, 0], [0, 9]],
    "observers": [SENSOR],
}


def sensor(**changes):
    return {"observers": [SENSOR | changes]}


def numbers(model):
    return [model.F, model.Q, model.x0, model.P0, model.observers[0].H, model.observers[0].R]


@pytest.mark.parametrize(
    "changes",
    [
        {"Q": 1, "P0": 9, "x0": 0},
        {"Q": [1, 1], "P0": [9]},
        {"x0": [[0], [0]]},
        {"x0": np.zeros((1, 2), int), "F": np.array([[1, 1], [0, 1]], np.int8)},
        sensor(H=[1, 0], R=4, columns="p"),
        sensor(H=[[1], [0]], R=[4]),
    ],
)
def test_shorthands_mean_the_full_matrices(changes):
    for ours, full in zip(numbers(load_model(MODEL | changes)), numbers(load_model(MODEL)), strict=True):
        assert ours.dtype == float
        np.testing.assert_array_equal(ours, full, strict=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"F": [[1, 1, 0], [0, 1, 0]]}, "F must be square, but is 2 × 3"),
        ({"F": [[1, 1], [0]]}, "F must be numbers in rows of equal length"),
        ({"F": [[1, None], [0, 1]]}, "F must be a matrix with a number in every place"),
        ({"F": [[True, False], [0, 1]]}, "F must be numbers"),
        ({"Q": np.eye(3)}, "Q must be 2 × 2"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q is not symmetric"),
        ({"Q": [[1e-12, 5e-13], [0, 1e-12]]}, "Q is not symmetric"),
        ({"P0": [[1, 0], [0, -1e-9]]}, "P0 has a negative variance"),
        ({"P0": [[1, 2], [2, 1]]}, "P0 is not positive semidefinite"),
        ({"P0": float("inf")}, "P0 must be finite"),
        ({"P0": None}, "P0 is missing"),
        ({"x0": [0, 0, 0]}, "x0 must have 2 values"),
        ({"states": ["p", "status"]}, "states would give the name 'status' twice"),
        ({"prior": "later"}, "prior must be before_first_step or at_first_step"),
        ({"P_0": 1}, "unknown key 'P_0'. Did you mean 'P0'"),
        ({"version": 2}, "version is 2"),
        ({"observers": []}, "observers must list at least one"),
        ({"observers": [SENSOR, SENSOR]}, "'gps' twice"),
        ({"F": 1, "x0": np.zeros(6001)}, "limit is 6000"),
        (sensor(H=[[1, 0, 0]]), "H of observer 'gps' must be 1 × 2"),
        (sensor(R=-1), "R of observer 'gps' has a negative variance"),
        (sensor(noise=1), "unknown key 'noise'"),
    ],
)
def test_a_wrong_model_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        load_model(MODEL | changes)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_json_and_toml_in_any_unicode_encoding(tmp_path, encoding):
    toml = "F = [[1, 1], [0, 1]]\r\nQ = 1\r\nx0 = 0\r\nP0 = 9\r\n[[observers]]\r\nH = [1, 0]\r\nR = 4\r\n"
    for name, content in (("m.json", json.dumps(MODEL)), ("m.toml", toml)):
        (tmp_path / name).write_bytes(content.encode(encoding))
        np.testing.assert_equal(numbers(load_model(tmp_path / name)), numbers(load_model(MODEL)))


def test_matrices_in_files_are_found_beside_the_model(tmp_path):
    np.save(tmp_path / "F.npy", np.array(MODEL["F"]))
    scipy.sparse.save_npz(tmp_path / "H.npz", scipy.sparse.csr_array(SENSOR["H"]))
    (tmp_path / "m.json").write_text(json.dumps(MODEL | {"F": "F.npy"} | sensor(H="H.npz")))
    np.testing.assert_equal(numbers(load_model(tmp_path / "m.json")), numbers(load_model(MODEL)))
    np.save(tmp_path / "F.npy", np.array([{"a": 1}]))
    with pytest.raises(InputError, match="F cannot be read"):
        load_model(tmp_path / "m.json")


@pytest.mark.parametrize(
    ("content", "message"),
    [('{"F": 1,\n"Q": }', "m.json, line 2"), ('{"F": 1, "F": 2}', "'F' is given twice")],
)
def test_broken_json_names_the_place(tmp_path, content, message):
    (tmp_path / "m.json").write_text(content)
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "m.json")
