"""A prediction, not a measurement: the CUDA kernels' time, from work counted on the host."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import torch

from tests.kernels.cuda_on_host import emulation

from ..tables import print_table

PARAMETERS = 11.2e6  # of ResNet-18
BLOCKS = 1024  # that the library launches


class Card(NamedTuple):
    """The makers' peak rates, a second. Shared memory gives 128 bytes a clock on each SM."""

    bytes: float
    shared_bytes: float
    multiply_adds: float
    float64_operations: float


CARDS = {
    "RTX 4090": Card(1008e9, 128 * 128 * 2.52e9, 41.3e12, 0.645e12),
    "A100 80 GB": Card(2039e9, 108 * 128 * 1.41e9, 9.75e12, 4.85e12),
}


def _time(counts: emulation.Counts, card: Card) -> str:
    """In milliseconds, if the busiest unit hides all the others."""
    times = {unit: getattr(counts, unit) / rate for unit, rate in card._asdict().items()}
    busiest = max(times, key=times.__getitem__)
    return f"{1e3 * times[busiest]:.2f} ({busiest.replace('_', ' ')})"


def _print_registers(folder: Path) -> None:
    command = ["nvcc", "-std=c++17", "-O3", "-arch=sm_80", "-Xptxas=-v", "-c", "-o", folder / "a.o"]
    log = subprocess.run(
        [*command, emulation.SOURCES / "cuda/launch.cu"], capture_output=True, text=True, check=True
    )
    name = r"entry function '\w*?\d\d([a-z_]+3?_kernel)(I[fd])?"
    pattern = name + r".*?(\d+) bytes spill stores.*?(\d+) registers"
    found = re.findall(pattern, log.stderr, re.DOTALL)
    kinds = {"": "", "If": ", float32", "Id": ", float64"}
    rows = sorted(
        [name + kinds[kind], registers, spills] for name, kind, spills, registers in found
    )
    print_table("ptxas, for sm_80", ["kernel", "registers", "bytes spilled"], rows)


def prediction() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        program = emulation.build(Path(folder, "kernels"))
        for tasks in (2, 8, 40):  # one block's share of the work stands for all
            length = int(PARAMETERS / BLOCKS) // 4 * 4
            columns = [{task: torch.randn(length) for task in range(tasks)}]
            found = emulation.run(program, columns, [1.0] * tasks, blocks=1, exact=False)
            size = 4 * tasks * length * BLOCKS
            for name, share in (("Gram", found.gram_counts), ("sum", found.sum_counts)):
                counts = emulation.Counts(*(BLOCKS * count for count in share))
                rows.append([f"{name}, {tasks}", counts.bytes / size, f"{counts.loads / 1e6:.0f}"])
                rows[-1].append(f"{(counts.multiply_adds + counts.float64_operations) / 1e9:.2f}")
                for card in CARDS.values():
                    rows[-1] += [_time(counts, card), 1e3 * size / card.bytes]
        header = ["kernel, tasks", "Jacobians moved", "loads, millions", "operations, billions"]
        header += [title for card in CARDS for title in (f"{card}: predicted, ms", "one read, ms")]
        print_table("PREDICTED, for gradients of ResNet-18's size", header, rows)
        if shutil.which("nvcc"):
            _print_registers(Path(folder))
