"""Events that would leave held weights stale, one by one and then mixed."""

import copy
import functools
import math
import warnings

import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule
from torch import nn

from tests.reference import Net, batches, check_parameters, close, flatten, train
from tests.test_optimizer import saved_and_loaded
from torch_mgda import MGDAOptimizer

SGD = functools.partial(torch.optim.SGD, lr=0.01, momentum=0.9)
ADAM = functools.partial(torch.optim.Adam, lr=0.01)
RULES = ["balanced", "auto"]
each_rule = pytest.mark.parametrize("name", RULES)


def start(name, inner=ADAM, **options):
    model = Net()
    return model, getattr(MGDAOptimizer, name)(inner(model.parameters()), **options)


def even(model, x):
    """The losses, in like units, and with a floor that no training removes."""
    noisy = x + 0.1 * x.flip(0)
    targets = {"a": noisy[:, :1], "b": noisy[:, 1:3], "c": noisy[:, 2:]}
    return {t: (y - targets[t].sin()).square().mean() for t, y in model(x)[0].items()}


def step(optimizer, losses):
    optimizer.zero_grad()
    optimizer.combine(losses).backward()
    optimizer.step()


def run(model, optimizer, steps, edit=lambda losses, _: losses):
    """Each step's loss of task a, and the length of the trunk's gradient."""
    found = []
    for number, x in enumerate(batches(steps, 32)):
        losses = even(model, x)
        step(optimizer, edit(dict(losses), number))
        gradient = model.trunk[0].weight.grad
        found.append([losses["a"].item(), 0 if gradient is None else float(gradient.norm())])
    return torch.tensor(found).T


@each_rule
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_solved_tasks_weight_does_not_overflow(name):
    x = nn.Parameter(torch.ones(2))
    optimizer = getattr(MGDAOptimizer, name)(ADAM([x], lr=0.0), every=1000)
    for power in range(560):  # down to 1e-42, where one over it is no float32
        step(optimizer, [x @ x, 1e-18 * 0.905**power * x.sum()])
    assert optimizer.summary().steps == 560


@each_rule
def test_after_skipped_steps_it_measures_afresh(name):
    (model, optimizer), data = start(name, every=100), batches(3)
    train(model, optimizer, data)
    with pytest.warns(RuntimeWarning, match="Skipping"):
        train(model, optimizer, [x * math.nan for x in data])
    train(model, optimizer, data[:1])
    assert optimizer.report.age == 0


@pytest.mark.parametrize("inner", [SGD, ADAM], ids=["SGD", "Adam"])
@pytest.mark.parametrize("lasts", [1, 40], ids=["an outlier", "a new coefficient"])
@pytest.mark.parametrize("sign", [1, -1], ids=["positive", "negative"])
def test_auto_bounds_a_jump_in_the_step_that_has_it(inner, lasts, sign):
    def edit(losses, number):
        b = losses["b"] - float(sign < 0)
        return losses | {"b": b * (1e5 if 0 <= number - 53 < lasts else 1)}

    model, optimizer = start("auto", inner, every=10)
    losses, lengths = run(model, optimizer, 90, edit)
    assert lengths[53] < 10 * lengths[:53].max()
    assert losses[53:].max() < 4 * losses[43:53].max()
    assert lengths[80:].mean() > lengths[43:53].mean() / 10


@each_rule
@pytest.mark.parametrize("when", [0, 3, 23])
def test_one_outlier_does_not_freeze_its_head(name, when):
    def length(factor):
        model, optimizer = start(name)
        run(model, optimizer, 50, lambda y, n: y | {"b": y["b"] + (n == when) * factor})
        losses = even(model, batches(1)[0])
        (plain,) = torch.autograd.grad(losses["b"], model.heads.b.bias, retain_graph=True)
        step(optimizer, losses)
        return model.heads.b.bias.grad.norm() / plain.norm()

    assert 1 / 3 < length(1e8) / length(0) < 3


@each_rule
@pytest.mark.parametrize("masked", [False, True])
def test_a_rare_task_does_not_diverge_under_sgd(name, masked):
    def edit(losses, number):
        c = losses.pop("c")
        return losses | ({"c": c} if number % 25 == 7 else {"c": 0 * c} if masked else {})

    (model, optimizer), (x,) = start(name, SGD), batches(1, 256)
    before = even(model, x)["c"]
    run(model, optimizer, 400, edit)
    assert even(model, x)["c"] < 1.5 * before


@each_rule
@pytest.mark.parametrize("how", ["unfrozen", "added", "attached"])
def test_a_trunk_that_joins_between_measurements(name, how):
    def first_gradient(every):
        model = Net()
        held = model.heads if how == "added" else model
        optimizer = getattr(MGDAOptimizer, name)(SGD(held.parameters()), every=every)
        model.trunk.requires_grad_(how == "attached")
        with model.trunk.register_forward_hook(lambda _, __, y: y.detach()):
            run(model, optimizer, 13)
        model.trunk.requires_grad_()
        if how == "added":
            optimizer.add_param_group({"params": model.trunk.parameters()})
        return run(model, optimizer, 1)[1]

    assert first_gradient(10) < 2 * first_gradient(1)


@each_rule
@pytest.mark.parametrize("rounding", [2e-9, 1e-7])
def test_the_sign_of_rounding_in_a_first_loss_decides_nothing(name, rounding):
    def trained(first):
        model, optimizer = start(name)
        run(model, optimizer, 25, lambda y, n: y | {"c": y["c"] if n else 0 * y["c"] + first})
        return model

    check_parameters(trained(rounding), trained(-rounding), 0)


def test_a_loss_that_was_negative_by_next_to_nothing_is_followed_again():
    def weight(first):
        model, optimizer = start("auto", every=50)
        run(model, optimizer, 1, lambda y, _: y | {"c": 0 * y["c"] + first})
        run(model, optimizer, 3)
        run(model, optimizer, 30, lambda y, _: y | {"c": y["c"] / 10})
        return optimizer.weights["c"]

    assert weight(-1e-6) == pytest.approx(weight(1e-6), rel=0.01)


@each_rule
def test_the_order_of_the_keys_changes_nothing(name):
    def trained(flips):
        model, optimizer = start(name)
        model.double()
        for number, x in enumerate(batches(30, 32)):
            losses = even(model, x.double())
            step(optimizer, dict(reversed(losses.items())) if flips and number % 2 else losses)
        return model

    check_parameters(trained(True), trained(False), 1e-7)


def test_a_discarded_backward_pass_leaves_no_trace():
    def trained(discards):
        model, data = Net(), batches(1) * 3
        optimizer = MGDAOptimizer(SGD(model.parameters()), normalize="decrease")
        train(model, optimizer, data)
        if discards:
            optimizer.combine(model.losses(5 * data[0])).backward()
        return train(model, optimizer, data)

    check_parameters(trained(True), trained(False), 0)


@each_rule
def test_a_priority_survives_a_rollback(name):
    (_, optimizer), (_, resumed) = start(name), start(name)
    snapshot = optimizer.state_dict()
    optimizer.priority = {"b": 5}
    optimizer.load_state_dict(snapshot)
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.priority == optimizer.priority == {"b": 5}


class LongRun(RuleBasedStateMachine):
    """Three optimizers see the same events: ours, a twin that is saved and loaded, and one with
    `every=1`, whose parameters are set to ours before each step.
    """

    @initialize(case=st.sampled_from([("auto", SGD), ("auto", ADAM), ("balanced", ADAM)]))
    def begin(self, case):
        name, inner = case
        self.name, self.start = name, functools.partial(start, name, inner)
        self.ours, self.twin, self.every_step = self.start(), self.start(), self.start(every=1)
        self.data, self.factor, self.longest = iter(batches(300, 32)), 1.0, 0.0
        self.steps(14)

    def take(self, run, x, parts, edit):
        model, optimizer = run
        optimizer.zero_grad()
        for part in x.chunk(parts):
            losses = even(model, part)
            (optimizer.combine(edit(losses | {"b": self.factor * losses["b"]})) / parts).backward()
        params = list(model.parameters())
        length = float(flatten([param.grad for param in params], params).norm())
        optimizer.step()
        return length

    @rule(count=st.integers(1, 6), parts=st.sampled_from([1, 2]))
    def steps(self, count, parts=1, edit=dict):
        for _ in range(count):
            x, before = next(self.data), copy.deepcopy(self.ours[0].state_dict())
            self.every_step[0].load_state_dict(before)
            ours, _, usual = (
                self.take(r, x, parts, edit) for r in (self.ours, self.twin, self.every_step)
            )
            self.longest = max(self.longest, usual)
            assert ours > 0
            if self.name == "auto":  # balanced cuts nothing, and test_guarantees.py bounds it
                assert ours < 20 * self.longest
            assert not torch.equal(before["heads.a.weight"], self.ours[0].heads.a.weight)
            check_parameters(self.twin[0], self.ours[0], 0)

    @rule(count=st.integers(1, 6))
    def without_a_task(self, count):
        self.steps(count, edit=lambda losses: {task: losses[task] for task in "ba"})

    @rule(factor=st.sampled_from([0.0, 1e-6, 1e6]))
    def one_odd_batch(self, factor):
        self.steps(1, edit=lambda losses: losses | {"c": factor * losses["c"]})

    @rule(factor=st.sampled_from([1e-3, 1.0, 1e3]))
    def a_new_coefficient(self, factor):
        self.factor = factor

    @rule(frozen=st.booleans())
    def freeze(self, frozen):
        for model, _ in (self.ours, self.twin, self.every_step):
            model.trunk.requires_grad_(not frozen)

    @rule(count=st.integers(1, 4))
    def skips(self, count):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            for run in (self.ours, self.twin, self.every_step):
                for _ in range(count):
                    self.take(run, torch.full((4, 5), math.nan), 1, dict)

    @rule()
    def save_and_load(self):
        model, optimizer = self.start()
        model.load_state_dict(self.twin[0].state_dict())
        model.trunk.requires_grad_(self.twin[0].trunk[0].weight.requires_grad)
        optimizer.load_state_dict(saved_and_loaded(self.twin[1].state_dict()))
        self.twin = model, optimizer


TestLongRun = LongRun.TestCase
TestLongRun.settings = settings(max_examples=16, stateful_step_count=20)


def test_a_second_outlier_is_cut_if_no_measurement_saw_the_task_in_between():
    run = LongRun()
    run.begin(case=("auto", SGD))
    run.one_odd_batch(factor=0.0)
    run.a_new_coefficient(factor=0.001)
    for factor in (0.0, 0.0, 1e6, 0.0, 1e6):
        run.one_odd_batch(factor=factor)  # which checks the gradient's length
    assert run.ours[1].report.age > 0


def test_the_report_shows_a_weight_that_was_cut():
    x = nn.Parameter(torch.ones(2))
    optimizer = MGDAOptimizer.auto(ADAM([x], lr=0.0), every=10)
    for factor in (1, 1, 1e4):
        step(optimizer, [x[0] + x[1], factor * x[1]])
    close(x.grad, optimizer.report.weights.float() @ torch.tensor([[1, 1], [0, 1e4]]))
