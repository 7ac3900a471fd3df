"""The CUDA kernels' own source, compiled for the host under AddressSanitizer, against PyTorch."""

import subprocess
from pathlib import Path

import numpy as np
import torch

from tests.reference import ROOT, close
from torch_mgda.kernels import plain

DTYPES = [torch.float64, torch.float32, torch.bfloat16, torch.float16]  # as `Dtype` numbers them
BUCKETS = 50


def integers(*values):
    return np.array(values, np.int64).tobytes()


def encode(columns, weights, blocks, threads):
    data = integers(len(weights), len(columns), BUCKETS, blocks, threads)
    data += integers(*(len(column[0]) for column in columns)) + np.array(weights).tobytes()
    for column in columns:
        data += integers(DTYPES.index(column[0].dtype), column[0].element_size())
        for task in range(len(weights)):
            data += integers(task in column)
            data += column[task].view(torch.uint8).numpy().tobytes() if task in column else b""
    return data


def check(program, tasks, lengths, blocks, threads):
    columns = [
        {t: (torch.randn(length) + 0.5).to(dtype) for t in range(tasks) if t == 0 or (t + c) % 5}
        for c, (length, dtype) in enumerate(zip(lengths, DTYPES))
    ]
    weights = [float(task % 3) - 0.5 * (task == 0) for task in range(tasks)]
    run = subprocess.run(
        [program], input=encode(columns, weights, blocks, threads), capture_output=True
    )
    assert run.returncode == 0, run.stderr.decode()
    sizes = [tasks**2, *lengths, BUCKETS, tasks, tasks]
    gram, *combined, sketch, convex, mgda3 = torch.tensor(np.frombuffer(run.stdout)).split(sizes)

    expected = plain.gram(columns, tasks, True)
    close(gram, expected.flatten(), 1e-13)
    for actual, wanted in zip(combined, plain.weighted_sums(columns, weights), strict=True):
        close(actual, wanted, 4 * torch.finfo(wanted.dtype).eps)
    folded = torch.zeros(BUCKETS, dtype=torch.float64)
    plain.sketch(folded, [column[0] for column in columns], list(range(len(columns))))
    close(sketch, folded, 1e-13)
    for actual, wanted in [
        (convex, plain.min_norm(expected, False)),
        (mgda3, plain.mgda3(expected, False, 1e-6, 1e-13)[3]),
    ]:
        assert (expected @ (actual - wanted)).abs().max() < 1e-9 * expected.max()


def test_kernels_match_plain_pytorch(tmp_path):
    program, source = tmp_path / "kernels", Path(__file__).parent / "cuda_on_host/main.cpp"
    flags = [
        "-std=c++20",
        "-O1",
        "-pthread",
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover",
    ]
    subprocess.run(
        ["c++", *flags, "-I", ROOT / "torch_mgda/csrc", source, "-o", program], check=True
    )
    check(program, 1, [1], 1, 1)
    check(program, 2, [700, 3, 65, 300], 2, 256)
    check(program, 9, [100, 257, 31, 64], 3, 8)
    check(program, 22, [2, 1, 1, 1], 1, 4)  # dependent gradients, and the reduced problem
