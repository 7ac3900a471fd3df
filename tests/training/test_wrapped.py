"""Lists of optimizers, closures, warnings about the set-up, and distributed checkpoints."""

import copy
import pickle
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn, optim
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from tests.reference import Net, auto, batches, check_parameters, expected_gradients, mgda, train
from tests.test_optimizer import Smoothed, saved_and_loaded
from torch_mgda import MGDAOptimizer


def muon_and_adam(model):
    params = list(model.parameters())
    return [
        optim.Muon([p for p in params if p.ndim == 2], 0.01),
        optim.AdamW([p for p in params if p.ndim < 2], 0.02),
    ]


def test_a_list_is_one_optimizer_to_a_scheduler_and_a_scaler():
    model, expected = Net(), Net()
    optimizer, bare = MGDAOptimizer(muon_and_adam(model)), muon_and_adam(expected)
    schedules = [optim.lr_scheduler.CosineAnnealingLR(o, 5) for o in (optimizer, *bare)]
    scaler = torch.amp.GradScaler("cpu")
    for x in batches(3):
        optimizer.zero_grad()
        scaler.scale(optimizer.combine(model.losses(x))).backward()
        scaler.step(optimizer)
        scaler.update()
        for param, gradient in expected_gradients(
            expected.losses(x), expected.parameters()
        ).items():
            param.grad = gradient
        for stepper in (*bare, *schedules):
            stepper.step()
    check_parameters(model, expected, 1e-3)  # Muon works in bfloat16
    assert len(optimizer.state) == 10


@pytest.mark.parametrize("way", ["state_dict", "pickle"])
def test_a_list_resumes(way):
    model, resumed, data = Net(), Net(1), batches(6)
    optimizer, second = (MGDAOptimizer.auto(muon_and_adam(net)) for net in (model, resumed))
    train(model, optimizer, data[:3])
    if way == "pickle":
        stored = pickle.dumps((model, optimizer))
        assert b"OptimizerList" not in stored
        resumed, second = pickle.loads(stored)
    else:
        resumed.load_state_dict(model.state_dict())
        second.load_state_dict(saved_and_loaded(optimizer.state_dict()))
    check_parameters(train(resumed, second, data[3:]), train(model, optimizer, data[3:]), 0)


def test_bad_lists():
    model = Net()
    with pytest.raises(ValueError, match="in two of the optimizers"):
        MGDAOptimizer([optim.SGD(model.parameters()), optim.Adam(model.trunk.parameters())])
    with pytest.raises(TypeError, match="or a list of them"):
        MGDAOptimizer([])
    state = MGDAOptimizer(muon_and_adam(model)[:1]).state_dict()
    with pytest.raises(ValueError, match="do not match"):
        MGDAOptimizer(muon_and_adam(model)).load_state_dict(state)


class SharpnessAware(optim.SGD):
    """Needs a gradient already, and calls the closure at a point further uphill."""

    def step(self, closure, *, radius):
        params = self.param_groups[0]["params"]
        moves = [radius * param.grad for param in params]
        with torch.no_grad():
            torch._foreach_add_(params, moves)
            self.zero_grad()
            closure()
            torch._foreach_sub_(params, moves)
        super().step()


class Polyak(optim.SGD):
    def step(self, closure):
        loss = closure()
        params = self.param_groups[0]["params"]
        self.param_groups[0]["lr"] = loss.item() / sum(p.grad.square().sum() for p in params).item()
        super().step()
        return loss


def closure_for(model, optimizer, x):
    def closure():
        total = optimizer.combine(model.losses(x))
        total.backward()
        return total

    return closure


def test_a_sharpness_aware_step():
    model, expected, (x,) = Net(), Net(), batches(1)
    optimizer = MGDAOptimizer(SharpnessAware(model.parameters(), 0.1), micro_batches="joint")
    closure_for(model, optimizer, x)()
    optimizer.step(closure_for(model, optimizer, x), radius=0.01)

    uphill = copy.deepcopy(expected)
    for param, gradient in expected_gradients(uphill.losses(x), uphill.parameters()).items():
        param.data += 0.01 * gradient
    there = expected_gradients(uphill.losses(x), uphill.parameters())
    for param, gradient in zip(expected.parameters(), there.values()):
        param.data -= 0.1 * gradient
    check_parameters(model, expected)


@pytest.mark.parametrize("kind", [Polyak, SharpnessAware])
def test_a_nan_inside_the_closure_leaves_the_parameters(kind):
    model, (x,) = Net(), batches(1)
    optimizer = MGDAOptimizer(kind(model.parameters(), 0.1))
    options = {"radius": 0.01} if kind is SharpnessAware else {}
    if options:
        closure_for(model, optimizer, x)()
    with pytest.warns(RuntimeWarning, match="NaN"):
        optimizer.step(closure_for(model, optimizer, x * torch.nan), **options)
    check_parameters(model, Net(), 1e-6)


def test_a_polyak_step_gets_the_loss():
    model, (x,) = Net(), batches(1)
    optimizer, before = MGDAOptimizer(Polyak(model.parameters())), sum(model.losses(x).values())
    assert optimizer.step(closure_for(model, optimizer, x)).item() == pytest.approx(before.item())
    square = sum(param.grad.square().sum() for param in model.parameters())
    assert optimizer.param_groups[0]["lr"] == pytest.approx((before / square).item())


@pytest.mark.parametrize("uses_closure", [True, False])
def test_another_library_s_optimizer_closes_stored_micro_batches(uses_closure):
    class Calling(optim.SGD):
        def step(self, closure=None):
            return super().step(closure)

    class Ignoring(optim.SGD):
        def step(self, closure=None):
            super().step()

    model, expected, data = Net(), Net(), batches(2)
    optimizer = MGDAOptimizer((Calling if uses_closure else Ignoring)(model.parameters(), 0.05))
    optimizer.combine(model.losses(data[0]), accumulate=True).backward()
    optimizer.step(closure_for(model, optimizer, data[1]))
    check_parameters(model, train(expected, mgda(expected), [torch.cat(data)]))


def count_warnings(pattern, run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return sum(pattern in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("part", "count"), [("heads", 1), ("trunk", 0)])
def test_warns_once_of_a_shared_parameter_outside_the_optimizer(part, count):
    model = Net()
    optimizer = mgda(getattr(model, part))
    assert (
        count_warnings("no wrapped optimizer", lambda: train(model, optimizer, batches(3))) == count
    )


@pytest.mark.parametrize(("combine_every", "count"), [(100, 1), (5, 0)])
def test_warns_once_of_steps_without_combine(combine_every, count):
    model = Net()
    optimizer = auto(model)

    def run():
        for step, x in enumerate(batches(30), 1):
            total = sum if step % combine_every else optimizer.combine
            optimizer.zero_grad()
            total(model.losses(x).values()).backward()
            optimizer.step()

    assert count_warnings("without combine", run) == count


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("kind", ["auto", "decrease", "method", "list"])
def test_distributed_checkpoint_on_disk(kind, flat, tmp_path):
    def start(seed):
        model = Net(seed)
        adam = optim.Adam(model.parameters(), 0.01)
        if kind in ("auto", "list"):
            return model, MGDAOptimizer.auto(
                muon_and_adam(model) if kind == "list" else adam, every=5
            )
        options = {"method": Smoothed()} if kind == "method" else {"normalize": kind, "delta": 0.01}
        return model, MGDAOptimizer(adam, **options)

    first, second, data = start(0), start(1), batches(7)
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    train(*first, data[:3])
    dcp.save(dict(zip("mo", get_state_dict(*first, options=options))), checkpoint_id=tmp_path)
    state = dict(zip("mo", get_state_dict(*second, options=options)))
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(
        *second, model_state_dict=state["m"], optim_state_dict=state["o"], options=options
    )
    check_parameters(train(*second, data[3:]), train(*first, data[3:]), 0)


@pytest.mark.parametrize(
    "options", [{"normalize": n} for n in ("loss", "newton", "decrease", "relative")]
)
@pytest.mark.parametrize("more", [{}, {"sketch": 2**20}, {"batched": True}, {"every": 2}])
def test_a_task_whose_labels_are_all_ignored_holds_nobody_back(options, more):
    model, expected = Net(), Net()
    optimizer, without = (mgda(net, delta=0.01, **options, **more) for net in (model, expected))
    for x in batches(3):
        ignored = nn.functional.cross_entropy(model(x)[0]["c"], torch.full((8,), -100))
        for net, stepper, c in ((model, optimizer, ignored), (expected, without, 0.0)):
            stepper.zero_grad()
            stepper.combine(net.losses(x) | {"c": c}).backward()
            stepper.step()
    check_parameters(model, expected)
    assert not torch.equal(model.trunk[0].weight, Net().trunk[0].weight)


def test_the_groups_of_a_list_can_be_assigned():
    model = Net()
    optimizer = MGDAOptimizer.balanced(muon_and_adam(model))
    groups = saved_and_loaded([group | {"params": []} for group in optimizer.param_groups])
    optimizer.param_groups = [
        new | {"lr": 0.0, "params": old["params"]}
        for new, old in zip(groups, optimizer.param_groups)
    ]
    check_parameters(train(model, optimizer, batches(1)), Net(), 0)
    with pytest.raises(ValueError, match="too few"):
        optimizer.param_groups = groups[:1]


def test_train_and_eval_reach_each_member_that_has_them():
    class WithModes(optim.Adam):
        def train(self):
            self.training = True

        def eval(self):
            self.training = False

    model = Net()
    members = [WithModes(head.parameters()) for head in model.heads.values()]
    optimizer = MGDAOptimizer.balanced([optim.SGD(model.trunk.parameters()), *members])
    for call, training in ((optimizer.train, True), (optimizer.eval, False)):
        call()
        assert [member.training for member in members] == [training] * 3
    assert not hasattr(MGDAOptimizer(muon_and_adam(model)), "train")


def test_equal_optimizers_have_equal_hashes():
    members = muon_and_adam(Net())
    alone, listed = MGDAOptimizer(members[0]), MGDAOptimizer(members)
    assert members[0] in {alone}
    assert listed != members[0]
    optim.lr_scheduler.StepLR(members[0], 1)
    assert members[0] in [listed]  # as Lightning asks of a scheduler's optimizer


@pytest.mark.parametrize(
    ("name", "base", "keys", "heads"),
    [
        ("Mine", optim.SGD, {"eps": 1e-8}, "curvature"),
        ("SGD8bit", optim.Optimizer, {"betas": (0.9, 0)}, "curvature"),
        ("Momentum", optim.Optimizer, {"eps": 1e-8, "dampening": 0}, "curvature"),
        ("Lion", optim.Optimizer, {"betas": (0.9, 0.99)}, "peak"),
        ("Unheard", optim.Optimizer, {"betas": (0.9, 0.99)}, "peak, with a warning"),
    ],
)
def test_which_optimizers_set_their_own_length(name, base, keys, heads):
    inner = type(name, (base,), {})(
        [{"params": Net().parameters(), **keys}], *[{}] * (base is not optim.SGD)
    )
    found = []
    said = count_warnings("heads=", lambda: found.append(MGDAOptimizer.auto(inner).rule.heads))
    assert found[0] + ", with a warning" * said == heads


@pytest.mark.filterwarnings("error")
def test_an_adversary_that_gets_no_gradient_causes_no_warning():
    generator, critic = nn.Linear(5, 5), Net()
    optimizer = auto(generator)
    optimizer.combine(critic.losses(generator(batches(1)[0]))).backward(
        inputs=[*generator.parameters()]
    )
    assert generator.weight.grad.any()
