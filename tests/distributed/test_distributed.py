"""DDP and FSDP2, against one process on the joined batch."""

import contextlib
import copy
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import CPUOffloadPolicy, FullyShardedDataParallel, fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel as DDP

from tests.distributed.ranks import failures_on_ranks
from tests.reference import Net, auto, batches, check_parameters, close, losses_of, mgda, own_rule
from torch_mgda import MGDAOptimizer, measure_conflicts, record_terms, rules, terms


def optimizer_for(model, mode, **options):
    # rescale="none" would expose a Gram matrix that is off by a factor.
    sketch = 2**16 if mode == "sketch" else None
    return mgda(model, sketch=sketch, rescale="none", normalize="loss+", **options)


def combine(optimizer, mode, losses, features, **options):
    return optimizer.combine(losses, features=features if mode == "features" else None, **options)


def step(model, optimizer, mode, x, edit=dict):
    outputs, features = model(x)
    optimizer.zero_grad()
    combine(optimizer, mode, edit(losses_of(outputs, x)), features).backward()
    optimizer.step()


def alone(mode):
    model = Net()
    return model, optimizer_for(model, mode, process_group=None)


def sharded(model, layout):
    shape, names = ((2, 1), ("copies", "shards")) if layout == "hybrid" else ((2,), ("shards",))
    mesh = init_device_mesh("cpu", shape, mesh_dim_names=names)
    if layout == "offloaded":
        return fully_shard(model, mesh=mesh, offload_policy=CPUOffloadPolicy(pin_memory=False))
    for module in (
        [model.trunk[0], model.trunk, *model.heads.values()] if layout == "nested" else []
    ):
        fully_shard(module, mesh=mesh)
    return fully_shard(model, mesh=mesh)


def wrapped(stack):
    if stack in ("ddp", "unused", "static"):
        return DDP(Net(), find_unused_parameters=stack == "unused", static_graph=stack == "static")
    return sharded(Net(), stack)


def check_equal(model, expected, tol=1e-5):
    for mine, theirs in zip(model.parameters(), expected.parameters(), strict=True):
        close(mine.full_tensor() if hasattr(mine, "full_tensor") else mine, theirs, tol)


def equals_one_process(stack, mode, rank):
    model, (expected, single) = wrapped(stack), alone(mode)
    optimizer = optimizer_for(model, mode)
    for x in batches(3):
        step(model, optimizer, mode, x.chunk(2)[rank])
        step(expected, single, mode, x)
        close(optimizer.report.gram, single.report.gram)
    check_equal(model, expected)
    everyone = [None, None]
    dist.all_gather_object(everyone, optimizer.report.weights)
    assert torch.equal(*everyone)


def one_rank_lacks_tasks(stack, mode, how, rank):
    def edit(losses):
        if rank == 0:
            return losses
        kept = {"c": losses["c"]}
        return kept if how == "absent" else {n: kept.get(n, 0.0) for n in reversed(losses)}

    model, (expected, single) = wrapped(stack), alone(mode)
    optimizer = optimizer_for(model, mode)
    for x in batches(3):
        step(model, optimizer, mode, x.chunk(2)[rank], edit)
        outputs, features = expected(x)
        first = losses_of({name: outputs[name][:4] for name in "ab"}, x[:4])
        losses = losses_of(outputs, x) | {name: loss / 2 for name, loss in first.items()}
        single.zero_grad()
        combine(single, mode, losses, features).backward()
        single.step()
    check_equal(model, expected)


def an_unused_head_keeps_no_gradient(mode, rank):
    model = wrapped("unused")
    optimizer = optimizer_for(model, mode)
    for x in batches(2):
        step(model, optimizer, mode, x.chunk(2)[rank], lambda losses: {n: losses[n] for n in "ab"})
    assert model.module.heads.c.weight.grad is None


def accumulation(stack, how, rank):
    model, (expected, single), data = wrapped(stack), alone("exact"), batches(2)
    optimizer = optimizer_for(model, "exact")
    for _ in range(2):
        optimizer.zero_grad()
        single.zero_grad()
        for x in data:
            flag = how == "step" or (how == "flag" and x is data[0])
            quiet = isinstance(model, DDP) and x is data[0]
            with model.no_sync() if quiet else contextlib.nullcontext():
                mine = x.chunk(2)[rank]
                (optimizer.combine(losses_of(model(mine)[0], mine), accumulate=flag) / 2).backward()
            (single.combine(expected.losses(x), accumulate=flag) / 2).backward()
        optimizer.step()
        single.step()
    check_equal(model, expected)


def nan_on_one_rank(stack, mode, rank):
    model, (expected, single), data = wrapped(stack), alone(mode), batches(2)
    optimizer = optimizer_for(model, mode)
    factor = torch.nan if rank else 1
    with pytest.warns(RuntimeWarning, match=r"\['b'\]"):
        step(model, optimizer, mode, data[0], lambda losses: losses | {"b": losses["b"] * factor})
    step(model, optimizer, mode, data[1].chunk(2)[rank])
    step(expected, single, mode, data[1])
    check_equal(model, expected)


def traffic(mode, rank):
    model = wrapped("ddp")
    with (
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduced,
        mock.patch.object(dist, "reduce_scatter", wraps=dist.reduce_scatter) as scattered,
        mock.patch.object(dist, "all_gather_object", side_effect=AssertionError),
    ):
        step(model, optimizer_for(model, mode), mode, batches(2)[rank])
    assert [call.args[0].nbytes for call in reduced.call_args_list] == [
        16,
        16,
        8 * (3 * 3 + 2 * 3 + 3),
    ]
    half = {"exact": [102 // 2], "features": [], "sketch": [2**16 // 2]}[mode]
    assert [call.args[0].numel() for call in scattered.call_args_list] == 3 * half


def another_group(rank):
    own, _ = dist.new_subgroups(1)
    model, (expected, single) = Net(), alone("exact")
    model, optimizer = copy.deepcopy((model, optimizer_for(model, "exact", process_group=own)))
    step(model, optimizer, "exact", batches(2)[rank])
    step(expected, single, "exact", batches(2)[rank])
    check_parameters(model, expected, 0)


def measuring(stack, rank):
    model, expected, data = wrapped(stack), Net(), batches(12)
    found = measure_conflicts(model, lambda x: losses_of(model(x)[0], x), data[rank::2])
    # FSDP2 averages the ranks' batches before we see them.
    joined = list(map(torch.cat, zip(data[::2], data[1::2]))) if found.batches == 6 else data
    alone = measure_conflicts(expected, expected.losses, joined, process_group=None)
    close(found.report.gram, alone.report.gram)
    close(found.report.signal, alone.report.signal, 1e-3)
    close(found.by_layer["trunk.2"].errors, alone.by_layer["trunk.2"].errors, 1e-3)
    assert all(param.grad is None for param in model.parameters())
    step(model, optimizer_for(model, "exact"), "exact", data[rank])


def auto_equals_one_process(stack, mode, rank):
    model, expected, sketch = wrapped(stack), Net(), 2**16 if mode == "sketch" else None
    # FSDP2 with features gives the heads' gradients too late for their curvature to be measured.
    heads = "plain" if stack in FSDPS and mode == "features" else "curvature"
    optimizer = auto(model, every=3, sketch=sketch, heads=heads)
    single = auto(expected, every=3, sketch=sketch, heads=heads, process_group=None)
    for number, x in enumerate(batches(7)):
        if number == 2:
            with pytest.warns(RuntimeWarning, match="Skipping"):
                step(model, optimizer, mode, x * (torch.nan if rank else 1))
        step(model, optimizer, mode, x.chunk(2)[rank])
        step(expected, single, mode, x)
        close(optimizer.report.losses, single.report.losses)
        assert optimizer.report.age == number % 3
    check_equal(model, expected)


def auto_accumulates(stack, rank):
    model, expected = wrapped(stack), Net()
    optimizer, single = auto(model, every=2), auto(expected, every=2, process_group=None)
    for x in batches(4):
        optimizer.zero_grad()
        for part, mine in enumerate(x.chunk(2)[rank].chunk(2)):
            with model.no_sync() if stack == "ddp" and not part else contextlib.nullcontext():
                (optimizer.combine(losses_of(model(mine)[0], mine)) / 2).backward()
        optimizer.step()
        step(expected, single, "exact", x)
    check_equal(model, expected)


def a_rule_equals_one_process(name, stack, mode, rank):
    def start(model, group):
        sgd, sketch = torch.optim.SGD(model.parameters(), 0.01), 2**16 if mode == "sketch" else None
        return model, MGDAOptimizer(sgd, process_group=group, sketch=sketch, **RULES[name]())

    (model, optimizer), (expected, single) = start(wrapped(stack), "default"), start(Net(), None)
    for x in batches(7):
        optimizer.zero_grad()
        for mine in x.chunk(2)[rank].chunk(2 if mode == "exact" else 1):
            outputs, features = model(mine)
            total = combine(optimizer, mode, losses_of(outputs, mine), features)
            (total * len(mine) / 4).backward()
        optimizer.step()
        step(expected, single, mode, x)
        close(optimizer.report.losses, single.report.losses)
    assert optimizer.report.age > 0
    check_equal(model, expected, 1e-4)


def a_held_step_sends_only_the_losses(mode, rank):
    model, data = wrapped("ddp"), batches(4)
    optimizer = auto(model, every=2, sketch=2**16 if mode == "sketch" else None)
    step(model, optimizer, mode, data[rank])
    with (
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduced,
        mock.patch.object(dist, "reduce_scatter", side_effect=AssertionError),
        mock.patch.object(dist, "all_gather_object", side_effect=AssertionError),
    ):
        step(model, optimizer, mode, data[2 + rank])
    assert [call.args[0].numel() for call in reduced.call_args_list] == [3 + 2]


def a_new_task_is_measured(where, rank):
    model, ages = wrapped("unused"), []
    optimizer = auto(model, every=50)
    for number, x in enumerate(batches(5)):
        tasks = "abc" if number >= 2 and (rank or where == "everywhere") else "ab"
        step(
            model, optimizer, "exact", x, lambda losses, tasks=tasks: {t: losses[t] for t in tasks}
        )
        ages.append(optimizer.report.age)
    assert ages == ([0, 1, 0, 1, 2] if where == "everywhere" else [0, 1, 2, 0, 1])
    assert optimizer.report.tasks == tuple("abc")
    everyone = [None, None]
    dist.all_gather_object(everyone, optimizer.report.weights)
    assert torch.equal(*everyone)


def a_task_that_one_rank_has_now_and_then_is_trained(name, rank):
    model = wrapped("unused")
    optimizer = getattr(MGDAOptimizer, name)(torch.optim.SGD(model.parameters(), 0.01), every=50)
    for number, x in enumerate(batches(9)):
        tasks, before = (
            "abc" if rank and number % 4 == 2 else "ab",
            model.module.heads.c.bias.clone(),
        )
        step(model, optimizer, "exact", x, lambda y, tasks=tasks: {t: y[t] for t in tasks})
        assert torch.equal(before, model.module.heads.c.bias) == (number % 4 != 2)


def between_measurements_a_rank_may_lack_a_task(stack, rank):
    model, expected = wrapped(stack), Net()
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD(model.parameters(), 0.0), every=9)
    for number, x in enumerate(batches(3)):
        tasks = "ab" if number and rank else "abc"
        step(model, optimizer, "exact", x, lambda y, tasks=tasks: {t: y[t] for t in tasks})
    weights = optimizer.report.weights.float() * torch.tensor([1, 1, 0.5])
    (weights @ torch.stack(list(expected.losses(x).values()))).backward()
    for ours, theirs in zip(model.parameters(), expected.parameters()):
        close(ours.grad, theirs.grad)


def within_1_is_the_plain_sum(stack, rank):
    model, expected = wrapped(stack), wrapped(stack)
    optimizer = MGDAOptimizer.balanced(torch.optim.SGD(model.parameters(), 0.01), within=1, every=2)
    bare = torch.optim.SGD(expected.parameters(), 0.01)
    for x in batches(8)[rank::2]:
        step(model, optimizer, "exact", x)
        bare.zero_grad()
        sum(losses_of(expected(x)[0], x).values()).backward()
        bare.step()
    for ours, theirs in zip(model.parameters(), expected.parameters()):
        close(*(p.to_local() if hasattr(p, "to_local") else p for p in (ours, theirs)), 0)


def a_static_graph_resumes(name, rank):
    """On a step between measurements, and with a head that is never used."""

    def start(model, group="default"):
        sgd = torch.optim.SGD(model.parameters(), 0.01)
        return model, getattr(MGDAOptimizer, name)(sgd, every=3, process_group=group)

    class TwoOfThree(Net):
        def forward(self, x):
            return {task: self.heads[task](self.trunk(x)) for task in "ab"}, None

    (expected, single), net, state = start(TwoOfThree(), None), TwoOfThree(), None
    for data in (batches(9)[:4], batches(9)[4:]):
        net, before = TwoOfThree(), net
        net.load_state_dict(before.state_dict())
        model, optimizer = start(DDP(net, static_graph=True))
        optimizer.load_state_dict(state or optimizer.state_dict())
        for x in data:
            step(model, optimizer, "exact", x.chunk(2)[rank])
            step(expected, single, "exact", x)
        state = optimizer.state_dict()
    check_equal(model, expected)


def gradients_may_be_held_back(name, stack, rank):
    model, expected, wrap = wrapped(stack), Net(), partial(getattr(MGDAOptimizer, name), every=2)
    optimizer = wrap(torch.optim.SGD(model.parameters(), 0.01))
    single = wrap(torch.optim.SGD(expected.parameters(), 0.01), process_group=None)
    for number, x in enumerate(batches(4)):
        optimizer.zero_grad()
        for last, mine in enumerate(x.chunk(2)[rank].chunk(2)):
            model.set_requires_gradient_sync(bool(last))
            (optimizer.combine(losses_of(model(mine)[0], mine)) / 2).backward()
            held_back = name == "balanced" and number % 2 and not last
            assert (optimizer.param_groups[0]["params"][0].grad is None) == bool(held_back)
        optimizer.step()
        step(expected, single, "exact", x)
    check_equal(model, expected)


def a_held_step_communicates_as_the_plain_sum(stack, rank):
    """The same collectives, at the same points of the backward pass."""

    def events(wrap):
        net = Net()
        net.trunk = net._modules.pop("trunk")  # DDP must learn that it was not defined first
        options = {"bucket_cap_mb": 1e-4, "static_graph": stack == "static"}
        model = sharded(net, stack) if stack == "nested" else DDP(net, **options)
        optimizer = wrap(torch.optim.SGD(model.parameters(), 0.01))
        for x in batches(4):
            optimizer.zero_grad()
            losses = losses_of(model(x)[0], x)
            with torch.profiler.profile() as profile:
                getattr(optimizer, "combine", lambda y: sum(y.values()))(losses).backward()
            optimizer.step()
        names = (event.name for event in profile.events())
        return [name for name in names if name.startswith("c10d::") or name == "TanhBackward0"]

    plain, ours = events(lambda sgd: sgd), events(partial(MGDAOptimizer.balanced, every=9))
    assert ours == ["c10d::allreduce_", *plain]
    assert plain[0].startswith("c10d::")  # before the trunk is run


def terms_from_behind_a_wrapper(stack, rank):
    class Summing(Net):
        def forward(self, x):
            return sum(losses_of(super().forward(x)[0], x).values())

    options = {"find_unused_parameters": stack == "unused", "static_graph": stack == "static"}
    model = sharded(Summing(), stack) if stack == "root" else DDP(Summing(), **options)
    optimizer, (expected, single) = optimizer_for(model, "exact"), alone("exact")
    for x in batches(2):
        with record_terms():
            loss = model(x.chunk(2)[rank])
        if stack in ("static", "root"):
            with pytest.raises(ValueError, match="Let the model return the terms"):
                terms(loss)
            return
        optimizer.zero_grad()
        optimizer.combine(terms(loss)).backward()
        optimizer.step()
        step(expected, single, "exact", x)
    check_equal(model, expected)


def refusals(rank):
    (x,), model = batches(1), wrapped("ddp")
    with pytest.raises(ValueError, match="Pass a dict"):
        step(model, mgda(model), "exact", x, lambda losses: list(losses.values())[rank:])
    model = wrapped("nested")
    with pytest.raises(NotImplementedError, match="leave out sketch"):
        step(model, mgda(model, sketch=8), "exact", x)
    with pytest.raises(NotImplementedError, match="process_group"):
        step(model, mgda(model, process_group=None), "exact", x)


def more_refusals(rank):
    (x,), mesh = batches(1), init_device_mesh("cpu", (2,))
    model = wrapped("ddp")
    with pytest.raises(NotImplementedError, match="throw_on_early_termination"), model.join():
        step(model, mgda(model), "exact", x)
    for original in (False, True):
        model = FullyShardedDataParallel(
            Net(), device_id=torch.device("cpu"), use_orig_params=original
        )
        with pytest.raises(NotImplementedError, match="Use FSDP2"):
            step(model, mgda(model), "exact", x)
    model = Net()
    fully_shard(model.trunk, mesh=mesh)
    with pytest.raises(NotImplementedError, match="whole model"):
        step(model, mgda(model), "exact", x)
    model = parallelize_module(torch.nn.Linear(5, 4), mesh, ColwiseParallel())
    with pytest.raises(NotImplementedError, match="Tensor parallelism"):
        mgda(model).combine(model(x).sum(0))
    model = wrapped("nested")
    with pytest.raises(NotImplementedError, match="leave out sketch and batched"):
        step(model, mgda(model, batched=True), "exact", x)


def uneven_inputs_can_end_the_epoch(rank):
    model, done = wrapped("ddp"), []
    optimizer = auto(model, every=2)

    def epoch():
        with model.join(throw_on_early_termination=True):
            done.extend(step(model, optimizer, "exact", x) for x in batches(3 + rank))

    with pytest.raises(RuntimeError, match="exhausted"):
        epoch()
    assert len(done) == 3


RULES = {"own": lambda: {"rule": own_rule()}, "balanced": lambda: {"rule": rules.Balanced(every=4)}}
RULES["goals"] = lambda: {"rule": rules.Balanced(every=4), "limits": {"b": 1}, "fixed": ["c"]}
RULES["auto's goals"] = lambda: {"rule": rules.Auto(every=4), "limits": {"b": 1}, "primary": "a"}
DDPS, FSDPS, MODES = (
    ("ddp", "unused"),
    ("root", "nested", "hybrid", "offloaded"),
    ("exact", "features", "sketch"),
)
SET_UPS = [(s, m) for s in (*DDPS, "static") for m in MODES]
SET_UPS += [(s, m) for s in FSDPS for m in MODES[:2]]
CALLS = [
    *((equals_one_process, *set_up) for set_up in SET_UPS),
    *((nan_on_one_rank, *set_up) for set_up in SET_UPS),
    *(
        (one_rank_lacks_tasks, s, m, how)
        for s in DDPS
        for m in MODES
        for how in ("absent", "constant")
    ),
    *((accumulation, s, how) for s in (*DDPS, "nested") for how in ("grad", "flag", "step")),
    *((check, mode) for check in (an_unused_head_keeps_no_gradient, traffic) for mode in MODES),
    *((measuring, stack) for stack in ("ddp", "nested")),
    *((auto_equals_one_process, *set_up) for set_up in SET_UPS),
    *(
        (a_rule_equals_one_process, n, *s)
        for n in ("own", "balanced", "goals")
        for s in SET_UPS
        if s[0] in ("ddp", "nested") or (n, s[0]) == ("balanced", "static")
        if (n, *s) != ("balanced", "nested", "features")  # the heads' gradients are hidden there
    ),
    *((auto_accumulates, stack) for stack in ("ddp", "nested")),
    *((a_held_step_sends_only_the_losses, mode) for mode in MODES),
    *((a_new_task_is_measured, where) for where in ("everywhere", "on one rank")),
    *((a_rule_equals_one_process, "auto's goals", stack, "exact") for stack in ("ddp", "nested")),
    *((a_task_that_one_rank_has_now_and_then_is_trained, name) for name in ("balanced", "auto")),
    *((within_1_is_the_plain_sum, stack) for stack in (*DDPS, "static", "nested")),
    *((a_static_graph_resumes, name) for name in ("balanced", "auto")),
    *((gradients_may_be_held_back, n, s) for n in ("balanced", "auto") for s in FSDPS[1:3]),
    *((a_held_step_communicates_as_the_plain_sum, s) for s in ("ddp", "static", "nested")),
    *((terms_from_behind_a_wrapper, stack) for stack in ("ddp", "unused", "static", "root")),
    *((between_measurements_a_rank_may_lack_a_task, stack) for stack in DDPS),
    (another_group,),
    (refusals,),
    (uneven_inputs_can_end_the_epoch,),
    (more_refusals,),
]
CHECKS = {"-".join([check.__name__, *rest]): partial(check, *rest) for check, *rest in CALLS}


@pytest.fixture(scope="module")
def failures(tmp_path_factory):
    return failures_on_ranks(2, CHECKS, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize("name", CHECKS)
def test_on_two_ranks(failures, name):
    assert name not in failures, failures[name]
