"""Rules as values: ours against their references, and the manual's own rule in every stack."""

import copy
import functools
import inspect

import pytest
import torch
from torchjd.aggregation import IMTLG

from tests.reference import (
    Net,
    batches,
    check_parameters,
    close,
    flatten,
    own_rule,
    per_task,
    train,
)
from tests.rules import dense
from tests.test_optimizer import saved_and_loaded
from torch_mgda import MGDAOptimizer, rules

DATA = batches(10, 16)
INNER = {"peak": torch.optim.Adam, "curvature": torch.optim.SGD}


@pytest.mark.parametrize("every", [1, 3])
def test_mgda_is_its_reference(every):
    def build(params):
        return MGDAOptimizer(torch.optim.Adam(params, 0.01), rule=rules.MGDA(every=every))

    dense.follow(dense.PlainMGDA(every), build, 10)


@pytest.mark.parametrize("heads", INNER)
def test_auto_is_its_reference(heads):
    def build(params):
        return MGDAOptimizer(INNER[heads](params, 0.01), rule=rules.Auto())

    ages = [report.age for report in dense.follow(dense.Auto(heads), build, 120)]
    assert max(ages) > 8


def test_the_keywords_only_build_a_rule():
    adam = torch.optim.Adam(Net().parameters())
    assert MGDAOptimizer(adam, normalize="loss", every=2).rule == rules.MGDA(
        "min_norm", "loss", every=2
    )
    assert MGDAOptimizer.auto(adam).rule == rules.Auto(heads="peak")
    with pytest.raises(ValueError, match=r"\['every'\] would describe a rule"):
        MGDAOptimizer(adam, rule=rules.MGDA(), every=2)
    with pytest.raises(TypeError, match="instance of a Rule"):
        MGDAOptimizer(adam, rule=rules.MGDA)


def start(seed=0):
    model = Net(seed)
    return model, MGDAOptimizer(torch.optim.SGD(model.parameters(), 0.05), rule=own_rule())


@functools.cache
def by_hand():
    """TorchJD's IMTL-G on the trunk, and its weights on a plain weighted sum."""
    model = Net()
    sgd, trunk = torch.optim.SGD(model.parameters(), 0.05), list(model.trunk.parameters())
    for step, x in enumerate(DATA):
        losses = model.losses(x)
        if step % 4 == 0:
            rows = torch.stack([flatten(row, trunk) for row in per_task(losses, trunk)])
            weights = torch.linalg.lstsq(rows.T, IMTLG()(rows)).solution.float()
        sgd.zero_grad()
        (weights @ torch.stack(list(losses.values()))).backward()
        sgd.step()
    return model


def test_own_rule_in_a_plain_loop():
    check_parameters(train(*start(), DATA), by_hand())


@pytest.mark.parametrize("half", [False, True])
def test_own_rule_with_accumulation_and_a_scaler(half):
    (model, optimizer), scaler = start(), torch.amp.GradScaler("cpu", 256.0)
    for whole in DATA:
        optimizer.zero_grad()
        for x in whole.chunk(2):
            with torch.autocast("cpu", torch.float16, half):
                scaler.scale(optimizer.combine(model.losses(x)) / 2).backward()
        scaler.step(optimizer)
        scaler.update()
    check_parameters(model, by_hand(), 3e-3 if half else 1e-5)


def test_own_rule_resumes_between_measurements():
    (model, optimizer), (resumed, second) = start(), start(1)
    resumed.load_state_dict(train(model, optimizer, DATA[:6]).state_dict())
    second.load_state_dict(saved_and_loaded(optimizer.state_dict()))
    check_parameters(train(resumed, second, DATA[6:]), by_hand())
    check_parameters(train(*copy.deepcopy((model, optimizer)), DATA[6:]), by_hand())


def test_a_rule_sees_each_taken_step_once():
    class Counting(rules.Rule):
        def init(self):
            return {"seen": []}

        def weigh(self, state, measurement):
            return rules.Weights(dict.fromkeys(measurement.tasks, 1), heads=None), state

        def advance(self, state, losses):
            return {"seen": [*state["seen"], losses["a"]]}

    model = Net()
    optimizer = MGDAOptimizer(torch.optim.SGD(model.parameters(), 0.0), rule=Counting())
    optimizer.combine(model.losses(DATA[0])).backward()  # never stepped
    with pytest.warns(RuntimeWarning, match="Skipping"):
        train(model, optimizer, [DATA[1], DATA[2] * torch.nan, DATA[3]])
    expected = [model.losses(DATA[n])["a"].item() for n in (1, 3)]
    close(optimizer.state_dict()["mgda"]["state"]["seen"], expected)


def test_a_rule_that_forgets_a_task_is_named():
    class Forgetful(rules.Rule):
        def weigh(self, state, measurement):
            return rules.Weights({"a": 1.0}), state

    model = Net()
    with pytest.raises(ValueError, match=r"Forgetful.weigh gave no weight for \['b', 'c'\]"):
        train(model, MGDAOptimizer(torch.optim.SGD(model.parameters()), rule=Forgetful()), DATA)


@pytest.mark.parametrize("mode", ["exact", "sketch", "features"])
def test_in_an_ordinary_weighted_sum_tensors_outside_the_optimizer_are_weighted_too(mode):
    model, sketch = Net(), 2**16 if mode == "sketch" else None
    held = [*model.trunk[2].parameters(), *model.heads.a.parameters()]
    optimizer = MGDAOptimizer(torch.optim.SGD(held), rule=own_rule(), sketch=sketch)
    for x in DATA[:2]:
        model.zero_grad()
        outputs, features = model(x)
        losses = [output.square().mean() for output in outputs.values()]
        at = features if mode == "features" else None
        optimizer.combine(losses, features=at).backward(retain_graph=True)
        total = optimizer.report.weights.float() @ torch.stack(losses)
        for param, expected in zip(model.parameters(), per_task([total], [*model.parameters()])[0]):
            close(param.grad, expected)
        optimizer.step()


@pytest.mark.parametrize("ours", [rules.Balanced, rules.PhysicsInformed])
def test_our_rules_use_only_what_a_users_rule_can(ours):
    def private(names):
        return {name for name in names if name[0] == "_" and not name.startswith(("__", "_abc"))}

    assert not private([*dir(rules.Rule), *dir(rules.Weights), *vars(rules.Weights({}))])

    class StandIn(rules.Rule):
        """Nothing can know it for one of ours: it only passes the public methods on."""

        def __init__(self, inner):
            self.inner = inner

        def configure(self, setting):
            return StandIn(self.inner.configure(setting))

    for name in ("init", "due", "weigh", "hold", "after_step"):
        setattr(StandIn, name, lambda self, *args, name=name: getattr(self.inner, name)(*args))

    def trained(rule):
        model = Net()
        adam = torch.optim.Adam(model.parameters(), 0.01)
        return train(model, MGDAOptimizer(adam, rule=rule, priority={"a": 2}), batches(40))

    check_parameters(trained(StandIn(ours())), trained(ours()), 0)


class Ones(rules.Rule):
    def __init__(self):
        self.shown = []

    def weigh(self, state, measurement):
        self.shown.append(measurement)
        return rules.Weights(dict.fromkeys(measurement.tasks, 2.0)), state


@pytest.mark.parametrize(
    ("goals", "shown", "weights"),
    [
        ({"priority": {"a": 4, "c": 0}}, "ab", [2, 0.5, 0]),
        ({"fixed": ["c"]}, "ab", [2, 2, 2]),
        ({"limits": {"a": 1e6}}, "bc", None),
        ({"primary": "a"}, "abc", None),
    ],
)
def test_a_users_rule_takes_every_goal_and_sees_true_gradients(goals, shown, weights):
    model, rule = Net(), Ones()
    optimizer = MGDAOptimizer(torch.optim.SGD(model.parameters(), 0.0), rule=rule, **goals)
    train(model, optimizer, DATA[:1] * 60)
    trunk, losses = list(model.trunk.parameters()), model.losses(DATA[0])
    rows = torch.stack([flatten(g, trunk) for g in per_task([losses[t] for t in shown], trunk)])
    assert rule.shown[-1].tasks == tuple(shown)
    close(rule.shown[-1].gram, rows @ rows.T)
    if weights:
        close(optimizer.report.weights, weights)
    else:  # a limit that is far off, and a helper that does not help, get next to nothing
        assert optimizer.report.weights.min() < 0.1


class OverLosses(rules.Rule):
    def advance(self, state, losses):
        return {task: 1 / loss for task, loss in losses.items()}

    def hold(self, state):
        return rules.Weights(state)


def test_a_rule_that_reads_only_losses_never_measures():
    model, expected, weights = Net(), Net(), {}
    optimizer = MGDAOptimizer(torch.optim.SGD(model.parameters(), 0.01), rule=OverLosses())
    sgd = torch.optim.SGD(expected.parameters(), 0.01)
    for x in DATA:
        losses = expected.losses(x)
        sgd.zero_grad()
        sum(weights.get(task, 1) * loss for task, loss in losses.items()).backward()
        sgd.step()
        weights = {task: 1 / loss.item() for task, loss in losses.items()}
    train(model, optimizer, DATA[:4]).zero_grad()
    optimizer.load_state_dict(saved_and_loaded(optimizer.state_dict()))
    check_parameters(train(model, optimizer, DATA[4:]), expected)
    assert optimizer.summary().measured == 0
    assert "have not been measured" in str(optimizer.report)


def test_a_limit_gets_its_measurements_under_such_a_rule():
    model = Net()
    adam = torch.optim.Adam(model.parameters(), 0.01)
    optimizer = MGDAOptimizer(adam, rule=OverLosses(), limits={"c": 0.01})
    train(model, optimizer, batches(70))
    assert 0 < optimizer.summary().measured < 0.15


@pytest.mark.parametrize("where", ["shared", "heads"])
def test_a_task_that_hold_leaves_out_is_an_error(where):
    class Forgetful(Ones):
        def due(self, state, step):
            return False

        def hold(self, state):
            return rules.Weights(**{"shared": dict.fromkeys("abc", 1.0), where: {"a": 1.0}})

    model = Net()
    optimizer = MGDAOptimizer(torch.optim.SGD(model.parameters()), rule=Forgetful())
    with pytest.raises(ValueError, match=r"Forgetful.hold gave no weight for \['b', 'c'\]"):
        train(model, optimizer, DATA)


@pytest.mark.parametrize("name", ["balanced", "auto", "physics_informed"])
def test_a_rules_name_is_its_class_method(name):
    def trained(wrap):
        model = Net()
        return train(model, wrap(torch.optim.Adam(model.parameters()), every=1), DATA)

    by_name = functools.partial(MGDAOptimizer, rule=name)
    check_parameters(trained(by_name), trained(getattr(MGDAOptimizer, name)), 0)
    assert by_name(torch.optim.Adam(Net().parameters()), every=1).rule.every == 1


def test_nothing_is_dropped_in_silence():
    adam = torch.optim.Adam(Net().parameters())
    assert {"limits", "fixed", "primary", "priority"} <= {
        *inspect.signature(MGDAOptimizer.balanced).parameters
    }
    with pytest.raises(ValueError, match="no use for rule"):
        MGDAOptimizer.balanced(adam, rule=Ones())
    with pytest.raises(ValueError, match="within is an option"):
        MGDAOptimizer(adam, within=1)
    with pytest.raises(ValueError, match="Unknown rule"):
        MGDAOptimizer(adam, rule="balance")
    with pytest.raises(TypeError, match="must define weigh"):
        MGDAOptimizer(adam, rule=rules.Rule())
    with pytest.raises(AttributeError, match="Build a new"):
        MGDAOptimizer.balanced(adam).within = 1
    with pytest.warns(UserWarning, match="Assigning every has no effect"):
        MGDAOptimizer.balanced(adam).every = 1
    with pytest.warns(UserWarning, match="would describe a rule"):
        MGDAOptimizer(adam, rule=rules.Balanced(), every=1)
