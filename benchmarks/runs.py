"""Trains many small runs side by side, and logs their results so that a benchmark can resume."""

import contextlib
import json
import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, TypeVar

import torch
from tqdm import tqdm

Job = TypeVar("Job")


@contextlib.contextmanager
def workers(
    train: Callable[[Job], Any], log: Path
) -> Iterator[Callable[[Iterable[Job]], dict[Job, Any]]]:
    """Gives a function that runs jobs. Its processes start when first needed, and keep their data.

    Delete `log` after changing the code: results are looked up by the job's `repr` alone.
    """
    log.parent.mkdir(parents=True, exist_ok=True)
    log.touch()
    known = dict(map(json.loads, log.read_text().splitlines()))
    count = int(os.environ.get("WORKERS") or os.cpu_count() or 1)

    def run(jobs: Iterable[Job]) -> dict[Job, Any]:
        jobs = list(dict.fromkeys(jobs))
        futures = {pool.submit(train, job): repr(job) for job in jobs if repr(job) not in known}
        for future in tqdm(as_completed(futures), total=len(futures), disable=not futures or None):
            known[futures[future]] = future.result()
            with log.open("a") as file:
                print(json.dumps([futures[future], future.result()]), file=file)
        return {job: known[repr(job)] for job in jobs}

    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(count, context, torch.set_num_threads, (1,)) as pool:
        yield run


def run_all(train: Callable[[Job], Any], jobs: Iterable[Job], log: Path) -> dict[Job, Any]:
    with workers(train, log) as run:
        return run(jobs)
