"""Builds, tests and times the package on a GPU, goes on past any failure, and writes one report.

Each stage is a process of its own, so that a crash or a hang ends only that stage.
"""

import argparse
import importlib.util
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import torch

ROOT = Path(__file__).parents[2]
SECONDS = 570  # of ten minutes; the rest is for starting up
SHOWN_LINES = 60
REHEARSED_TESTS = ["tests/kernels/test_fold.py", "tests/measure/test_stationarity.py"]


class Stage(NamedTuple):
    name: str
    arguments: list[str]
    """For Python."""
    seconds: float
    """The most that it may take. The last stage gets all that is left."""


def stages(device: str) -> list[Stage]:
    timing = ["-m", "benchmarks.gpu.timings", "--device", device]
    kernels = "from torch_mgda import check; raise SystemExit(check.main(cpu_bytes=2**22))"
    found = [
        Stage("build", ["setup.py", "--quiet", "build_ext", "--inplace"], 200),
        Stage("kernels against the memory's bandwidth", ["-c", kernels], 60),
        Stage("each rule against the plain sum", [*timing, "rules"], 70),
        Stage("ResidualMGDA on Burgers' equation", [*timing, "burgers"], 70),
        Stage("tests", _tests(device), SECONDS),
    ]
    # A busy machine must not fail the rehearsal.
    return [stage._replace(seconds=SECONDS) for stage in found] if device == "cpu" else found


def _tests(device: str) -> list[str]:
    """Only the files that use a device are read, as the others need many more libraries."""
    uses_device = re.compile(r'"device"|[(,] ?device[,)]|each_backend|native_and_plain')
    paths = sorted(ROOT.glob("tests/**/test_*.py"))
    files = [str(path) for path in paths if uses_device.search(path.read_text())]
    options = ["-q", "--tb=line", "-rfE", "--disable-warnings", "--continue-on-collection-errors"]
    if device == "cpu":
        return ["-m", "pytest", *options, "-m", "device", *REHEARSED_TESTS]
    workers = ["-n", "4"] if importlib.util.find_spec("xdist") else []
    return ["-m", "pytest", *options, *workers, "-m", "device", "-k", device, *files]


def run(arguments: list[str], seconds: float, environment: dict[str, str]) -> tuple[str, str]:
    """The outcome, and all that was printed."""
    with subprocess.Popen(
        [sys.executable, "-u", *arguments],
        cwd=ROOT,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            output = process.communicate(timeout=max(seconds, 1))[0]
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)  # with its compilers or workers
            return "out of time", process.communicate()[0]
    return "failed" if process.returncode else "passed", output


def _environment(device: str) -> dict[str, str]:
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    if device == "cpu":
        return {"PYTHONPATH": paths, "TORCH_MGDA_CUDA": "0", "CUDA_VISIBLE_DEVICES": ""}
    # One architecture builds in a third of the time.
    architecture = ".".join(map(str, torch.cuda.get_device_capability()))
    return {"PYTHONPATH": paths, "TORCH_CUDA_ARCH_LIST": architecture}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--report", type=Path, default=Path("runs/gpu.md"))
    args = parser.parse_args(arguments)
    if torch.__version__ < (2, 10):
        sys.exit(f"This Python has torch {torch.__version__}, and torch_mgda needs 2.10 or later.")
    if args.device == "cuda" and not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} finds no GPU. To rehearse, run make gpu DEVICE=cpu.")

    place = torch.cuda.get_device_name() if args.device == "cuda" else "the CPU, as a rehearsal"
    report = [f"# torch_mgda on {place}, with torch {torch.__version__}"]
    args.report.parent.mkdir(parents=True, exist_ok=True)
    deadline = time.monotonic() + SECONDS
    outcomes = []
    for stage in stages(args.device):
        start = time.monotonic()
        seconds = min(stage.seconds, deadline - start)
        outcome, output = run(stage.arguments, seconds, _environment(args.device))
        outcomes.append(outcome)
        print(title := f"{stage.name}: {outcome}, in {time.monotonic() - start:.0f} s", flush=True)
        lines = "\n".join(output.splitlines()[-SHOWN_LINES:])
        report.append(f"## {title}\n\n```text\n{lines}\n```")
        args.report.write_text("\n\n".join(report) + "\n")  # so that an interruption loses nothing
    print(f"The report is {args.report}")
    return int(set(outcomes) != {"passed"})


if __name__ == "__main__":
    sys.exit(main())
