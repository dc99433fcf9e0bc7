"""Generated logs, as tables, for the tests of whole logs."""

import numpy as np
import pandas as pd
from pyproj import Proj

NUMBERS = ["x", "y", "vx", "vy", "sigma_x", "sigma_y"]


def drive(steps=200, dt=1.0, sigma=3.0, seed=0, name="car", speeds=False):
    """A winding drive: its log, and its truth."""
    random, time = np.random.default_rng(seed), np.arange(steps) * dt
    phase = time / 15 + seed
    truth = pd.DataFrame({"time": time, "id": name, "x": 200 * np.sin(phase) + 10 * time})
    truth = truth.assign(
        y=150 * np.cos(phase * 0.75), vx=200 / 15 * np.cos(phase) + 10, vy=-7.5 * np.sin(phase * 0.75)
    )
    log = truth.copy()
    log[["x", "y", "vx", "vy"]] += random.normal(0, [sigma, sigma, 0.3, 0.3], (steps, 4))
    return (log if speeds else log.drop(columns=["vx", "vy"])), truth


def with_links(logs, truths, pairs, seed=0):
    """One log of these drives, in which each pair measures its offset at the given steps."""
    random, parts = np.random.default_rng(seed), list(logs)
    for first, second, steps in pairs:
        a, b = truths[first].iloc[steps], truths[second].iloc[steps]
        offset = b[["x", "y"]].to_numpy() - a[["x", "y"]].to_numpy() + random.normal(0, 0.5, (len(a), 2))
        parts.append(a[["time", "id"]].assign(target=b["id"], dx=offset[:, 0], dy=offset[:, 1]))
    return pd.concat(parts, ignore_index=True).sort_values("time", kind="stable")


def awkward(seed, geodetic=False, links=False, steps=90):
    """Vehicles that come and go, jump, report between steps and twice in one, and leave values out."""
    random, parts, truths = np.random.default_rng(seed), [], []
    for number in range(6):
        log, truth = drive(steps, seed=seed + number, name=f"v{number}", speeds=True)
        truths.append(truth)
        log["sigma_gnss"] = np.where(random.random(steps) < 0.3, np.nan, random.uniform(2, 6, steps))
        if number % 2:
            early = random.uniform(0, 0.9, steps)
            log[["time", "x", "y"]] -= early[:, None] * np.column_stack([np.ones(steps), truth[["vx", "vy"]]])
            log = pd.concat([log[1:], truth[5::7].assign(y=truth["y"] + 2)], ignore_index=True)
        log.loc[random.random(len(log)) < (0.9 if number == 2 else 0.2), ["vx", "vy"]] = np.nan
        log.loc[random.random(len(log)) < 0.1, ["x", "y"]] = np.nan
        if not geodetic:
            log.loc[random.random(len(log)) < 0.1, random.choice(["x", "y", "vx"])] = np.nan
        log.loc[random.random(len(log)) < 0.05, "y"] += 400
        log.loc[log.index[number % 3], "x"] += 2_000
        log.loc[log["time"] > 20 + 9 * number, "x"] += 900
        silence = random.integers(5, steps - 20)
        parts.append(log[~log["time"].between(silence, silence + random.integers(3, 18))])
    log = with_links(parts, truths, [(0, 1, slice(3, 18)), (4, 2, slice(10, 30, 2))] if links else [])
    log.loc[log["time"] > 70, "time"] += 500  # Everyone is forgotten.
    if geodetic:
        lon, lat = Proj("+proj=aeqd +lat_0=71 +lon_0=179.99")(
            log.pop("x").to_numpy(), log.pop("y").to_numpy(), inverse=True
        )
        log = log.assign(
            lat=np.where(np.isfinite(lat), lat, np.nan), lon=np.where(np.isfinite(lon), lon, np.nan)
        )
    return log


def errors(result, truth):
    """Each output row's distance from the truth, and the radius of its 95% circle."""
    both = result.to_pandas().round({"time": 6}).merge(truth.round({"time": 6}), on=["time", "id"])
    radius = 2.4477 * np.sqrt((both["sigma_x"] ** 2 + both["sigma_y"] ** 2) / 2)
    return np.hypot(both["x_x"] - both["x_y"], both["y_x"] - both["y_y"]).to_numpy(), radius.to_numpy()


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
