"""Trains many small runs side by side, and logs their results so that a benchmark can resume."""

import json
import multiprocessing
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, TypeVar

import torch
from tqdm import tqdm

Job = TypeVar("Job")


def run_all(train: Callable[[Job], Any], jobs: Iterable[Job], log: Path) -> dict[Job, Any]:
    """Delete `log` after changing the code: results are looked up by the job's `repr` alone."""
    jobs = list(dict.fromkeys(jobs))
    log.parent.mkdir(parents=True, exist_ok=True)
    log.touch()
    known = dict(map(json.loads, log.read_text().splitlines()))
    if all(repr(job) in known for job in jobs):
        return {job: known[repr(job)] for job in jobs}
    workers = int(os.environ.get("WORKERS") or os.cpu_count() or 1)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, torch.set_num_threads, (1,)) as pool:
        futures = {pool.submit(train, job): repr(job) for job in jobs if repr(job) not in known}
        for future in tqdm(as_completed(futures), total=len(futures), disable=None):
            known[futures[future]] = future.result()
            with log.open("a") as file:
                print(json.dumps([futures[future], future.result()]), file=file)
    return {job: known[repr(job)] for job in jobs}
