"""The peer: Optuna's default sampler, over the same range of factors that our goal has."""

from collections.abc import Callable, Iterable
from typing import Any

import optuna

from .training import Job

TRIALS, RANGE = 20, 100.0
Run = Callable[[Iterable[Job]], dict[Job, dict[str, Any]]]


def sweep(run: Run, guesses: dict[str, Job], helpers: dict[str, list[str]]) -> dict[str, list[Job]]:
    """For each problem, the best job after 1, 2, ... trials. The first trial is the guess."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    errors = {job: found["held out"] for job, found in run(guesses.values()).items()}
    space = optuna.distributions.FloatDistribution(1 / RANGE, RANGE, log=True)
    studies, best = {}, {name: [job] for name, job in guesses.items()}
    for name, job in guesses.items():
        studies[name] = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
        studies[name].enqueue_trial(dict.fromkeys(helpers[name], 1.0))
        studies[name].tell(studies[name].ask(dict.fromkeys(helpers[name], space)), errors[job])
    for _ in range(TRIALS - 1):  # all problems side by side
        trials = {n: study.ask(dict.fromkeys(helpers[n], space)) for n, study in studies.items()}
        jobs = {
            n: guesses[n]._replace(
                contender=tuple((h, float(f"{f:.3g}")) for h, f in t.params.items())
            )
            for n, t in trials.items()
        }
        errors |= {job: found["held out"] for job, found in run(jobs.values()).items()}
        for name, job in jobs.items():
            studies[name].tell(trials[name], errors[job])
            best[name].append(min(best[name][-1], job, key=errors.__getitem__))
    return best
