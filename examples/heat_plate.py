"""Track the temperature of a plate with `--scheme gain` while its sensors fail, and draw the result.

    python examples/heat_plate.py

It leaves the model, the log, the estimates and heat_plate.png in a folder.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from matplotlib.figure import Figure
from scipy import sparse

SENSOR_SIGMA = 0.2  # kelvin
START_SIGMA = 3.0


def plate(side: int, spacing: int = 2) -> dict:
    """A model of side × side cells, with a thermometer on every `spacing`-th in each direction."""
    along = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side)).tolil()
    along[0, 0] = along[-1, -1] = -1.0  # No heat crosses the edges.
    laplacian, identity = sparse.kronsum(along, along), sparse.eye_array(side * side, format="csr")
    draughts = 0.2 * (identity + 0.2 * laplacian)  # Each warms or cools a cell and its neighbours.
    return {
        "F": (0.995 * identity + 0.2 * laplacian).tocsr(),  # Heat spreads, and a little is lost to the air.
        "Q": (draughts @ draughts.T).tocsr(),
        "H": identity[np.arange(side * side).reshape(side, side)[::spacing, ::spacing].ravel()],
        "R": SENSOR_SIGMA**2,
        "x0": 0.0,
        "P0": START_SIGMA**2,
    }


def simulate(model: dict, steps: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The true temperatures and all readings, with a row per step."""
    random = np.random.default_rng(seed)
    F, H = model["F"], model["H"]
    draughts = 0.2 * (F + 0.005 * sparse.eye_array(F.shape[0]))
    state = random.normal(0.0, START_SIGMA, F.shape[0])
    truth = np.empty((steps, len(state)))
    for step in range(steps):
        truth[step] = state = F @ state + draughts @ random.standard_normal(len(state))
    return truth, truth @ H.T + random.normal(0.0, SENSOR_SIGMA, (steps, H.shape[0]))


def save(model: dict, readings: np.ndarray, folder: Path) -> tuple[Path, Path]:
    """Write the model file and the log."""
    matrices = {name: f"{name}.npz" for name in "FQH"}
    for name, file in matrices.items():
        sparse.save_npz(folder / file, model[name])
    (model_file := folder / "plate.json").write_text(json.dumps(model | matrices, indent=2))
    table = pa.table({f"z{at}": pa.array(each, mask=np.isnan(each)) for at, each in enumerate(readings.T)})
    pyarrow.parquet.write_table(table, log := folder / "readings.parquet")
    return model_file, log


def spoil(readings: np.ndarray, across: int) -> None:
    """Lose a few values at random, then a patch of sensors for good, and for three steps all of them."""
    readings[np.random.default_rng(1).random(readings.shape) < 0.002] = np.nan
    readings.reshape(-1, across, across)[100:, across // 4 :, across // 2 :][:, :3, :3] = np.nan
    readings[150:153] = np.nan


def draw(truth: np.ndarray, estimates: pa.Table, side: int, picture: Path) -> None:
    mean, sigma = (
        np.column_stack([estimates[f"{prefix}x{at}"] for at in range(side * side)])
        for prefix in ("", "sigma_")
    )
    figure = Figure((10, 5.6), layout="constrained")
    panels = figure.subplot_mosaic("abc;ddd", height_ratios=[1.2, 1])
    reach = np.abs(truth[-1]).max()
    for key, title, values, colours in (
        ("a", "Truth at the last step, K", truth[-1], {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}),
        ("b", "Estimate, K", mean[-1], {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}),
        ("c", "Sigma, K, with 9 dead sensors", sigma[-1], {"cmap": "viridis"}),
    ):
        figure.colorbar(panels[key].imshow(values.reshape(side, side), **colours))
        panels[key].set(title=title, xticks=[], yticks=[])
    lines, steps = panels["d"], np.arange(len(truth))
    lines.semilogy(steps, np.sqrt(np.mean(sigma**2, axis=1)), label="published sigma")
    lines.semilogy(steps, np.sqrt(np.mean((mean - truth) ** 2, axis=1)), label="true error")
    inexact = np.array(estimates["exact"]) == 0
    span = lines.get_xaxis_transform()
    lines.fill_between(steps, 0, 1, inexact, transform=span, color="0.9", label="says that it is not exact")
    lines.annotate("three steps without readings", (153, 0.55), xycoords=span)
    lines.set(xlabel="Step", ylabel="RMS over the plate, K", xlim=(0, steps[-1]))
    lines.legend(loc="upper right")
    figure.savefig(picture, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=40, help="cells along each edge (default: 40)")
    parser.add_argument("--folder", type=Path, default=Path("heat_plate"), help="default: heat_plate")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    model = plate(args.side)
    truth, readings = simulate(model, 300)
    spoil(readings, (args.side + 1) // 2)
    model_file, log = save(model, readings, args.folder)
    output, picture = args.folder / "estimates.parquet", args.folder / "heat_plate.png"
    command = ["codedtrack", "track", str(log), "--model", str(model_file), "--output", str(output)]
    command += ["--scheme", "gain", "--workers", "6", "--rate", "2/3"]
    print(*command, flush=True)
    if code := subprocess.run([sys.executable, "-m", *command], check=False).returncode:
        sys.exit(code)
    draw(truth, pyarrow.parquet.read_table(output), args.side, picture)
    print(f"drew {picture}")


if __name__ == "__main__":
    main()
