"""`terms`, against the parts from which each sum was made."""

import gc
import weakref

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

from tests.reference import Net, batches, check_parameters, close
from torch_mgda import MGDAOptimizer, record_terms, terms


def parts_of(x):
    return x.square().sum(), x.sin().mean(), x[0] * x[1]


def in_place(a, b, c):
    a += 2 * b
    a -= c
    a *= 3
    b *= 100  # too late to count
    return a


def from_zero(a, b, c):
    total = torch.zeros(1)
    for part in (a, b, c):
        total += part.reshape(1)
    return total


WEIGHTS = torch.tensor([1.0, 2.0, 3.0])
SUMS = {
    "plain": (lambda a, b, c: a + 0.5 * b - c / 4, lambda a, b, c: [a, b / 2, -c / 4]),
    "builtin": (lambda *parts: sum(parts) / 3, lambda a, b, c: [a / 3, b / 3, c / 3]),
    "nested": (lambda a, b, c: a - 2 * (b - c), lambda a, b, c: [a, -2 * b, 2 * c]),
    "alpha": (lambda a, b, c: torch.add(a, b, alpha=3), lambda a, b, c: [a, 3 * b]),
    "in place": (in_place, lambda a, b, c: [3 * a, 6 * b, -3 * c]),
    "from zero": (from_zero, lambda *parts: parts),
    "stack": (lambda *parts: torch.stack(parts).mean(), lambda *parts: [p / 3 for p in parts]),
    "dot": (lambda *parts: WEIGHTS @ torch.stack(parts), lambda a, b, c: [a, 2 * b, 3 * c]),
    "broadcast": (lambda a, b, c: ((a + b) * WEIGHTS).sum(), lambda a, b, c: [6 * a, 6 * b]),
    "converted": (lambda a, b, c: (a.double() + b).float(), lambda a, b, c: [a, b]),
    "constant": (lambda a, b, c: 1 - (a + b) + c, lambda a, b, c: [1 - a, -b, c]),
    "own constant": (lambda a, b, c: a + (1 - b), lambda a, b, c: [a, 1 - b]),
    "one within another": (lambda a, b, c: a + a.exp(), lambda a, b, c: [a, a.exp()]),
    "not linear": (lambda a, b, c: (a + b).sqrt() + c, lambda a, b, c: [(a + b).sqrt(), c]),
    "a divisor": (lambda a, b, c: WEIGHTS[1] / (a + b) + c, lambda a, b, c: [2 / (a + b), c]),
    "learnt weight": (lambda a, b, c: c * (a + b) + c, lambda a, b, c: [c * (a + b), c]),
    "by keyword": (lambda a, b, c: torch.add(a, other=b) + c, lambda a, b, c: [a + b, c]),
}


def check_terms(found, expected, x):
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected):
        close(ours, theirs)
        close(*(torch.autograd.grad(y, x, retain_graph=True)[0] for y in (ours, theirs)))


@pytest.mark.parametrize("name", SUMS)
def test_values_and_gradients(name):
    (total, expected), x = SUMS[name], torch.rand(3, requires_grad=True)
    with record_terms():
        loss = total(*parts_of(x))
    check_terms(list(terms(loss).values()), expected(*parts_of(x)), x)
    check_terms([loss], [total(*parts_of(x))], x)


STEPS = [
    lambda total, part: total + part,
    lambda total, part: part - 0.5 * total,
    lambda total, part: total.clone().add_(part, alpha=2),
    lambda total, part: torch.stack([total, part, torch.ones_like(part)]).mean(),
    lambda total, part: 3 - total / 2,
    lambda total, part: total.tanh(),
    lambda total, part: total * part,
]


@given(st.lists(st.sampled_from(STEPS), max_size=8))
def test_the_terms_of_any_expression_add_up_to_it(steps):
    x = torch.linspace(0.5, 1, 10, dtype=torch.float64, requires_grad=True)
    with record_terms():
        total = x[0].square()
        for step, element in zip(steps, x[1:]):
            total = step(total, element.exp())
        total = total + x[-1]
    check_terms([sum(terms(total).values())], [total], x)


def test_names():
    x = torch.rand(3, requires_grad=True)
    with record_terms():
        a, b, c = parts_of(x)
        loss = a + b + c
    found = terms(loss, ["u", "v", "u"])
    check_terms([found["u"], found["v"], terms(loss, ["all"])["all"]], [a + c, b, loss], x)
    with pytest.raises(ValueError, match=f"3 terms, with the values {a:.4g}, {b:.4g}"):
        terms(loss, ["u", "v"])
    with pytest.raises(TypeError, match="a list"):
        terms(loss, "uvw")


def test_a_long_sum():
    x = torch.rand(2000, requires_grad=True)
    with record_terms():
        loss = sum(x.unbind())
    close(torch.stack(list(terms(loss).values())), x)


def test_refusals():
    x = torch.rand(3, requires_grad=True)
    with record_terms():
        compiled = torch.compile(lambda x: sum(parts_of(x)), backend="aot_eager", fullgraph=True)
        hidden = [compiled(x), x.square().sum(), sum(parts_of(x)).log()]
        hooked, hooked_later = sum(parts_of(x)), sum(parts_of(x))
        hooked.register_hook(torch.neg)
        hooked = hooked * 2
    hooked_later.register_hook(torch.neg)
    for loss in (*hidden, sum(parts_of(x))):
        with pytest.raises(ValueError, match="shows no sum"):
            terms(loss)
    for loss in (hooked, hooked_later):
        with pytest.raises(ValueError, match="through a hook"):
            terms(loss)
    for loss in (x, x.sum().detach()):
        with pytest.raises(ValueError, match="one scalar loss that has a gradient"):
            terms(loss)


def test_around_a_model_that_is_compiled_in_part():
    @torch.compiler.disable(recursive=False)
    def eager(x):
        return x + torch.arange(x.shape[0], device=x.device, dtype=x.dtype)

    x, graphs = torch.rand(3, requires_grad=True), []
    model = torch.compile(
        lambda x: parts_of(eager(x.exp())), backend=lambda graph, _: graphs.append(graph) or graph
    )
    for _ in range(2):
        with record_terms():
            loss = sum(model(x))
    check_terms(list(terms(loss).values()), parts_of(eager(x.exp())), x)
    assert len(graphs) == 2  # one on either side of `eager`


def test_the_record_keeps_no_graph_alive():
    x = torch.rand(3, requires_grad=True)
    with record_terms():
        loss = in_place(*parts_of(x))
    alive = weakref.ref(x)
    gc.disable()
    try:
        del x, loss
        assert alive() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("wrap", [MGDAOptimizer, MGDAOptimizer.balanced, MGDAOptimizer.auto])
@pytest.mark.parametrize("checkpointed", [False, True])
def test_training_on_the_terms_is_training_on_the_parts(wrap, checkpointed):
    def weighted(model, x):
        return {task: n * loss for n, (task, loss) in enumerate(model.losses(x).items(), 1)}

    def recovered(model, x):
        def total(x):
            return sum(weighted(model, x).values())

        with record_terms():
            loss = checkpoint(total, x, use_reentrant=False) if checkpointed else total(x)
        return terms(loss, list("abc"))

    models = Net(), Net()
    for model, losses in zip(models, (weighted, recovered)):
        optimizer = wrap(torch.optim.SGD(model.parameters(), 0.01), every=3)
        for x in batches(5):
            optimizer.zero_grad()
            optimizer.combine(losses(model, x)).backward()
            optimizer.step()
    check_parameters(*models)


def test_a_mean_of_a_sum_is_taken_apart_elementwise():
    x, mask = torch.randn(4, 3, requires_grad=True), torch.rand(4, 3) > 0.3
    with record_terms(elementwise=True):
        loss = ((x.sin() + 0.04 * x.square()) * mask).sum() / mask.sum()
    found = terms(loss, ["policy", "kl"])
    for term, expected in zip(found.values(), (x.sin()[mask], 0.04 * x.square()[mask])):
        torch.testing.assert_close(term, expected.mean())
        torch.testing.assert_close(
            *(torch.autograd.grad(t, x, retain_graph=True) for t in (term, expected.mean()))
        )
