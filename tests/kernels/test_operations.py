import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode
from torchvision.models import resnet18

from tests.reference import close
from torch_mgda import MGDAOptimizer, backend, common_descent, kernels
from torch_mgda.kernels import native, plain

DTYPES = [torch.float64, torch.float32, torch.bfloat16, torch.float16]


def matrix(columns, tasks):
    def row(column, task):
        like = next(iter(column.values()))
        return (
            column[task].to_dense().double().flatten()
            if task in column
            else torch.zeros(like.numel())
        )

    return torch.stack([torch.cat([row(c, t).double() for c in columns]) for t in range(tasks)])


def check(columns, tasks, tol=1e-6):
    rows = matrix(columns, tasks)
    norms = rows.norm(dim=1).clamp(min=1e-150)
    gram = kernels.gram(columns, tasks)
    assert gram.dtype == torch.float64
    assert torch.equal(gram, gram.T)
    close(gram / norms.outer(norms), rows @ rows.T / norms.outer(norms), tol)
    weights = torch.randn(tasks, dtype=torch.float64) * (rows.norm(dim=1) > 0) / norms
    for column, result in zip(
        columns, kernels.weighted_sums(columns, weights.tolist()), strict=True
    ):
        assert result.shape == next(iter(column.values())).shape
        expected = (weights @ matrix([column], tasks)).to(result.dtype)
        error = 4 * torch.finfo(result.dtype).eps + 1e-14
        if backend() == "torch" and not kernels.columns.is_small(columns) and expected.any():
            error *= float(
                (weights.abs() @ matrix([column], tasks).abs()).max() / expected.abs().max()
            )
        close(result.to_dense().flatten(), expected, error)


@pytest.fixture(params=["float64 sums", "float32 sums"])
def each_precision(request, each_backend, monkeypatch):
    if request.param == "float32 sums":
        monkeypatch.setattr(kernels.columns, "EXACT_LIMIT", 0)


@pytest.mark.usefixtures("each_precision")
class TestGramAndCombine:
    @pytest.mark.parametrize("dtype", DTYPES)
    def test_dtypes(self, dtype):
        columns = [{t: torch.randn(n).to(dtype) for t in range(7)} for n in (1, 255, 0, 20_001)]
        # Over this length, torch's own float64 product is off by up to 2e-14 on some processors.
        check(columns, 7, 1e-13 if dtype == torch.float64 else 1e-6)

    @given(st.integers(1, 90), st.lists(st.integers(1, 700), min_size=1, max_size=3), st.randoms())
    def test_mixed_dtypes_and_missing_gradients(self, tasks, lengths, random):
        columns = []
        for length in lengths:
            present = random.sample(range(tasks), random.randint(1, tasks))
            columns.append({t: torch.randn(length).to(random.choice(DTYPES)) for t in present})
        check(columns, tasks)

    def test_strides(self):
        def last():
            return torch.randn(4, 3, 5, 2).to(memory_format=torch.channels_last)

        columns = [
            {0: last(), 1: last()},
            {0: last(), 1: torch.randn(4, 3, 5, 2)},
            {0: torch.randn(6, 7).T, 1: torch.randn(14, 6)[::2]},
            {0: torch.randn(1).expand(9), 1: torch.randn(1).expand(9)},
            {0: torch.randn(20)[3:], 1: torch.randn(17)},
            {0: torch.randn(()), 1: torch.randn(())},
        ]
        check(columns, 2)

    @pytest.mark.parametrize(
        "scales", [(1e-25,) * 2, (1e25,) * 2, (1e-25, 1, 0, 1e25), (1,) * 45 + (1e-25,)]
    )
    def test_float32_range(self, scales):
        check([{t: scale * torch.randn(3000) for t, scale in enumerate(scales)}], len(scales))

    @pytest.mark.parametrize("bad", [float("nan"), float("inf")])
    @pytest.mark.parametrize("dtype", DTYPES)
    def test_non_finite_shows_on_its_own_diagonal(self, bad, dtype):
        column = {t: torch.randn(1000).to(dtype) for t in range(3)}
        column[1][777] = bad
        assert kernels.gram([column], 3).diagonal().isfinite().tolist() == [True, False, True]
        assert not kernels.weighted_sums([column], [1.0, 1.0, 1.0])[0][777].isfinite()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_every_16_bit_value_converts_as_torch_does(each_backend, dtype):
    values = torch.arange(-(2**15), 2**15, dtype=torch.int16).view(dtype)
    for weight in (1.0, 1.5, 0.375, 2.0**-10):
        (result,) = kernels.weighted_sums([{0: values}], [weight])
        expected = (values.float() * weight).to(dtype)
        torch.testing.assert_close(result, expected, rtol=0, atol=0, equal_nan=True)


def test_sparse_and_complex(native_and_plain):
    def sparse(rows):
        return torch.sparse_coo_tensor(
            [rows], torch.randn(len(rows), 3), (9, 3), check_invariants=True
        )

    columns = [{0: sparse([1, 4, 1]), 1: sparse([4, 8])}, {0: sparse([2]), 1: torch.randn(9, 3)}]
    check(columns, 2)
    assert [g.is_sparse for g in kernels.weighted_sums(columns, [1.0, 2.0])] == [True, False]
    a, b = torch.randn(2, 5, dtype=torch.complex64)
    close(kernels.gram([{0: a, 1: b.conj()}], 2)[0, 1], torch.vdot(a, b.conj()).real)
    torch.testing.assert_close(
        kernels.weighted_sums([{0: a, 1: b.conj()}], [2.0, 3.0])[0], 2 * a + 3 * b.conj()
    )


@pytest.mark.parametrize("each_backend", native.INSTRUCTION_SETS, indirect=True)
def test_float64_gram_against_exactly_rounded_sums(each_backend, each_precision):
    columns = [{t: torch.randn(n).double() for t in range(7)} for n in (1, 255, 0, 20_001)]
    rows = matrix(columns, 7)
    expected = [[math.fsum((a * b).tolist()) for b in rows] for a in rows]
    close(kernels.gram(columns, 7), expected, 1e-14)


@pytest.mark.parametrize("name", native.INSTRUCTION_SETS)
def test_same_bits_for_any_thread_count(name):
    best = backend()
    columns = [{t: torch.randn(n) for t in range(6)} for n in (300_000, 77, 90_000)]
    results = []
    try:
        native.select_instructions(name)
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append([kernels.gram(columns, 6), *kernels.weighted_sums(columns, [0.3] * 6)])
    finally:
        torch.set_num_threads(1)
        native.select_instructions(best)
    assert all(torch.equal(a, b) for other in results[1:] for a, b in zip(results[0], other))


def test_more_than_2_to_the_31_elements(tmp_path):
    length = 2**31 + 1000
    # A sparse file: only the pages written to take room.
    huge = torch.from_file(str(tmp_path / "zeros"), shared=True, size=length, dtype=torch.bfloat16)
    huge[5], huge[-1] = 3, 4
    assert kernels.gram([{0: huge}], 1).item() == 25
    (result,) = kernels.weighted_sums([{0: huge}], [2.0])
    assert result[[5, 6, -2, -1]].tolist() == [6, 0, 0, 8]


def test_plain_pytorch_on_a_device_without_float64(monkeypatch):
    monkeypatch.setattr(plain, "has_float64", lambda device: False)
    columns = [{t: scale * torch.randn(300_000) for t, scale in enumerate((1e-25, 1, 1e25))}]
    rows = matrix(columns, 3)
    units = rows.norm(dim=1).outer(rows.norm(dim=1))
    close(plain.gram(columns, 3, False) / units, rows @ rows.T / units)
    close(plain.weighted_sums(columns, [1e25, 1, 0])[0], 1e25 * rows[0] + rows[1])


@pytest.mark.parametrize("scale", [1, 1e-36])
def test_large_nearly_opposed_gradients_all_descend(each_backend, scale):
    """They are summed in float32, unless the weights would leave its range."""
    common, own = torch.randn(300_000), 5e-3 * torch.randn(4, 300_000)
    rows = own + torch.tensor([[1], [-1], [1], [-1]]) * common
    rows *= torch.tensor([[scale], [1e3], [1e-3], [1e8]])
    x = torch.nn.Parameter(torch.zeros(300_000))
    MGDAOptimizer(torch.optim.SGD([x]), rescale="sum").combine(rows @ x).backward()
    assert (rows.double() @ x.grad.double() > 0).all()


class CountedCalls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.calls += [] if operator.is_view else [operator]
        return operator(*args, **kwargs or {})


def test_plain_pytorch_makes_few_calls_for_40_resnet_gradients(monkeypatch):
    uploads, upload = [], plain.to_device
    monkeypatch.setattr(plain, "to_device", lambda *a: uploads.append(a) or upload(*a))
    for name in ("gram", "weighted_sums", "min_norm"):
        monkeypatch.setattr(native, name, getattr(plain, name))
    with torch.device("meta"):
        params = list(resnet18().parameters())
    noise = torch.randn(40 + max(param.numel() for param in params))  # all are views of this
    gradients = [[noise[t : t + p.numel()].view(p.shape) for p in params] for t in range(40)]
    with CountedCalls() as counted:
        weights = common_descent(gradients).weights
    assert weights.all()
    assert 1000 < len(counted.calls) <= 3000
    assert len(uploads) == 1


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_plain_pytorch_ignores_autocast_and_reduced_matmul_precision(precision, monkeypatch):
    columns, seen = [{t: torch.randn(50_000) + 1 for t in range(5)}], []
    rows, matmul = matrix(columns, 5), torch.Tensor.__matmul__
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul

    def watched(a, b):
        seen.extend(backend.fp32_precision for backend in backends)
        return matmul(a, b)

    expected = rows @ rows.T
    monkeypatch.setattr(torch.Tensor, "__matmul__", watched)
    torch.set_float32_matmul_precision(precision)
    try:
        with torch.autocast("cpu"):
            close(plain.gram(columns, 5, False), expected, 1e-6)
        assert set(seen) == {"ieee"}
        assert torch.get_float32_matmul_precision() == precision
    finally:
        torch.set_float32_matmul_precision("highest")


class TestSketch:
    @pytest.mark.parametrize("buckets", [1, 17, 4096])
    @pytest.mark.parametrize("dtype", DTYPES)
    def test_matches_plain_pytorch(self, each_backend, buckets, dtype):
        tensors = {3: torch.randn(1000).to(dtype), 8: torch.randn(6, 11).to(dtype).T}
        ours, theirs = torch.zeros(2, buckets, dtype=torch.float64)
        kernels.sketch(ours, tensors)
        plain.sketch(theirs, [t.contiguous() for t in tensors.values()], list(tensors))
        close(ours, theirs, 1e-12)

    def test_keeps_inner_products_even_of_constant_vectors(self, native_and_plain):
        rows = torch.stack([torch.ones(200_000), torch.rand(200_000), torch.randn(200_000)])
        sketches = torch.zeros(3, 2**15)
        for out, row in zip(sketches, rows):
            kernels.sketch(out, dict(enumerate(row.chunk(2))))
        close(sketches @ sketches.T, rows @ rows.T, 0.03)

    def test_sparse_equals_dense(self, device):
        dense = torch.randn(50, 7) * (torch.rand(50, 1) > 0.7)
        ours, theirs = torch.zeros(2, 64)
        kernels.sketch(ours, {2: dense.to_sparse(1)})
        kernels.sketch(theirs, {2: dense})
        close(ours, theirs)
