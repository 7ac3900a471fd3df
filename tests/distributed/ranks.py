"""Runs checks on several gloo ranks of this machine."""

import datetime
import gc
import json
import os
import traceback

import torch
import torch.distributed as dist


def _work(rank, size, checks, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    torch.set_num_threads(1)
    timeout = datetime.timedelta(seconds=30)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, size, rank)
    gc.freeze()  # what the imports have made need not be scanned again
    failures = {}
    for name, check in checks.items():
        try:
            check(rank)
        except BaseException:
            failures[name] = traceback.format_exc()
    (folder / f"{rank}.json").write_text(json.dumps(failures))
    dist.destroy_process_group()


def failures_on_ranks(size, checks, folder):
    """The processes start once for all checks, as that takes longer than the checks do."""
    torch.multiprocessing.spawn(_work, (size, checks, folder), size)
    found = (json.loads((folder / f"{rank}.json").read_text()) for rank in reversed(range(size)))
    return {name: failure for failures in found for name, failure in failures.items()}
