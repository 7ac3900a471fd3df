import pytest
import torch

from tests.reference import Net, auto, batches, close, mgda, train
from tests.rules.test_mgda import update
from torch_mgda.descent.normalize import SCALINGS

pytestmark = pytest.mark.usefixtures("device")


@pytest.mark.parametrize("method", ["min_norm", "mgda2", "mgda3"])
@pytest.mark.parametrize("normalize", [*SCALINGS, [2.0, 5.0]], ids=str)
def test_the_rates_of_descent_are_in_the_given_proportions(method, normalize):
    rows = torch.tensor([[2.0, 0.0], [0.0, 7.0]], dtype=torch.float64)
    options = {"method": method, "normalize": normalize}
    neutral = update(rows, torch.tensor([1.5, 4.0]), **options)[1].derivatives
    favoured = update(rows, torch.tensor([1.5, 4.0]), priority={0: 3}, **options)[1].derivatives
    close(favoured[0] / favoured[1], 3 * neutral[0] / neutral[1], 1e-9)


def test_only_the_proportions_count():
    rows = torch.randn(3, 6, dtype=torch.float64)
    for rescale in ("median", "none", "relative"):
        plain = update(rows, 1.0, rescale=rescale)[0]
        close(update(rows, 1.0, rescale=rescale, priority=dict.fromkeys("012", 50))[0], plain, 1e-9)


def test_the_plain_sum_takes_priorities_as_weights():
    close(update(torch.eye(2), method="sum", priority={"1": 4})[0], [1, 4])


def test_a_change_causes_a_measurement_and_is_saved():
    model, data = Net(), batches(4)
    optimizer = auto(model, every=100)
    train(model, optimizer, data[:2])
    optimizer.priority = {}
    train(model, optimizer, data[2:3])
    assert optimizer.report.age == 2
    optimizer.priority = {"a": 3}
    train(model, optimizer, data[3:])
    assert optimizer.report.age == 0
    resumed = auto(model, every=100)
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.priority == {"a": 3}
    with pytest.raises(TypeError, match="item assignment"):
        optimizer.priority["a"] = 2


def test_a_misspelt_name_is_reported_once_with_the_tasks_seen():
    model = Net()
    with pytest.warns(UserWarning, match=r"\['aa'\].*\['a', 'b', 'c'\]") as caught:
        train(model, mgda(model, priority={"aa": 2, "b": 2}), batches(3))
    assert len(caught) == 1


@pytest.mark.parametrize("value", [-1, float("inf"), float("nan"), "high"])
def test_bad_priorities(value):
    optimizer = mgda(Net(), priority={"b": 2})
    with pytest.raises(ValueError, match="task 'a' must be a positive"):
        optimizer.priority = {"a": value}
    assert optimizer.priority == {"b": 2}
    with pytest.raises(TypeError, match="dict"):
        optimizer.priority = [1, 2]
    with pytest.raises(ValueError, match="method of your own"):
        mgda(Net(), priority={"a": 2}, method=torch.diagonal)
