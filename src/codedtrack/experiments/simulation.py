"""Run an experiment, and sum it up."""

from collections import Counter
from typing import Any

from codedtrack.common.catalogue import traits
from codedtrack.experiments import pool, statistics
from codedtrack.experiments.experiment import Experiment
from codedtrack.experiments.trial import METERED_STEPS, measure, run_trial

# Past this the central filter costs far more than the sharded one that it would be compared with.
MAX_IDEAL_VEHICLES = 256


def describe(experiment: Experiment) -> dict[str, Any]:
    """The settings that a result depends on most."""
    run = experiment.start(0)[1]
    return {
        "scheme": run.scheme,
        "decoder": run.decoder if run.scheme == "mds" else None,
        "rate": run.rate if traits(run.scheme).has_rate else None,
        "workers": experiment.workers,
        "dt": run.dt,
        "lag": round(run.lag * run.dt, 9),
        "vehicles": experiment.scenario.vehicles,
        "seed": experiment.scenario.seed,
        "availability": experiment.timing.availability,
        "pauses": "trace" if experiment.trace else experiment.timing.pauses,
        "stragglers": experiment.stragglers,
        "failures": experiment.timing.failures,
        "charge": experiment.timing.charge,
        "missed_steps": experiment.assumptions.missed_steps,
        "start_speed": experiment.assumptions.start_speed,
    }


def _total(tallies: list[dict[str, Any]]) -> dict[str, int]:
    total = Counter[str]()
    for tally in tallies:
        total.update({key: round(count) for key, count in tally.items()})
    return dict(total)


def simulate(experiment: Experiment, runs: int, steps: int, processes: int | None = None) -> dict[str, Any]:
    """The summary of `runs` independent runs. All but `cpu_ms` is the same for the same seed."""
    central = experiment.coding.scheme == "central"
    compared = not central and experiment.scenario.vehicles <= MAX_IDEAL_VEHICLES
    # The metered run goes first: it is the one that finds what a scheme cannot send.
    jobs = [pool.Call(measure, (experiment, steps), min(steps, METERED_STEPS))]
    for each in (experiment, experiment.ideal())[: 1 + compared]:
        jobs += [pool.Call(run_trial, (each, number, steps), steps) for number in range(runs)]
    results: dict[int, Any] = {}
    pool.run_all(jobs, processes, results.__setitem__)
    work, *all_trials = (results[number] for number in range(len(jobs)))
    trials = all_trials[:runs]
    ideal = all_trials[runs:]
    return {
        **describe(experiment),
        "runs": runs,
        **statistics.scores(trials, trials if central else ideal),
        "on_time": runs * steps,  # Virtual time misses no deadline.
        "exact": all(trial.exact for trial in trials),
        "exact_steps": sum(trial.exact_steps for trial in trials),
        "observations": _total([trial.observations for trial in trials]),
        "events": _total([trial.events for trial in trials]),
        "work": work,
    }
