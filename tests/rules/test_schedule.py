import itertools

import pytest
import torch

from tests.reference import Net, mgda
from torch_mgda import MGDAOptimizer


def measuring_steps(rows_at, steps, **options):
    x = torch.zeros(2, requires_grad=True)
    optimizer, found = MGDAOptimizer(torch.optim.SGD([x], 0.0), **options), []
    for step in range(steps):
        optimizer.zero_grad()
        optimizer.combine(
            {task: torch.tensor(row) @ x for task, row in rows_at(step).items()}
        ).backward()
        optimizer.step()
        found += [step] if optimizer.report.age == 0 else []
        assert optimizer.report.age == step - found[-1]
    return found


def gaps(steps):
    return [b - a for a, b in itertools.pairwise(steps)]


STEADY = {"a": [1.0, 0.2], "b": [0.2, 1.0]}


def test_a_fixed_interval():
    assert measuring_steps(lambda _: STEADY, 10, every=4) == [0, 4, 8]


def test_the_interval_grows_while_the_weights_prove_good():
    assert gaps(measuring_steps(lambda _: STEADY, 60, every="auto")) == [1] * 8 + [2, 4, 8, 16, 16]


def test_it_returns_to_every_step_when_they_do_not():
    def rows_at(step):
        if step < 40:
            return STEADY
        size = 10.0 if step % 2 else 0.1  # whichever gradient was short has become long
        return {"a": [size * 1.5**step, 0.0], "b": [-1.0, 0.3]}

    found = measuring_steps(rows_at, 80, every="auto")
    assert max(gaps(found)) == 16
    assert gaps(found)[-15:] == [1] * 15


@pytest.mark.parametrize(("tasks", "grows"), [(2, False), (12, True)])
def test_a_slight_conflict_is_put_down_to_chance_only_among_many_tasks(tasks, grows):
    x = torch.zeros(tasks, requires_grad=True)
    optimizer, ages = MGDAOptimizer(torch.optim.SGD([x], 0.0), every="auto"), []
    for step in range(20):
        # The last step's weights always raise one of the first two losses, at a cosine near -0.05.
        rows = torch.eye(tasks)
        rows[0] = (rows[0] - 0.1 * rows[1]) * 20 ** (step % 2)
        optimizer.zero_grad()
        optimizer.combine(rows @ x).backward()
        optimizer.step()
        ages.append(optimizer.report.age)
    assert any(ages) == grows


@pytest.mark.parametrize(("heads", "age"), [("curvature", 0), ("peak", 4)])
def test_where_sgd_may_be_overshooting_a_jump_in_a_loss_causes_a_measurement(heads, age):
    x = torch.zeros(2, requires_grad=True)
    optimizer = MGDAOptimizer.auto(torch.optim.SGD([x], 0.0), heads=heads)
    for step in range(27):  # the last measurement is at step 22
        optimizer.zero_grad()
        optimizer.combine([1 + x[0], (4 if step == 25 else 1) + x[1]]).backward()
        optimizer.step()
    assert optimizer.report.age == age


def test_a_new_task_is_measured_but_one_that_returns_is_not():
    def rows_at(step):
        return STEADY | ({"c": [1.0, 1.0]} if step in (3, 6) else {})

    assert measuring_steps(rows_at, 9, every=50) == [0, 3]


@pytest.mark.parametrize("every", [0, 1.5, True, "often"])
def test_bad_intervals(every):
    with pytest.raises(ValueError, match="every must be"):
        mgda(Net(), every=every)
