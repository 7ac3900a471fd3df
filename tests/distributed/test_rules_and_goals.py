"""Two ranks under DDP, against one process with the whole batch."""

import warnings
from functools import partial

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel as DDP

from tests.distributed import eventful_checks
from tests.distributed.ranks import failures_on_ranks
from tests.reference import Net, batches, check_parameters, losses_of, step
from torch_mgda import MGDAOptimizer, ResidualMGDA

RANKS, DATA, (HELD_OUT,) = 2, batches(40, 16), batches(1, 32)
OPTIONS = {
    "physics_informed": {"rule": "physics_informed"},
    "limit": {"rule": "balanced", "limits": {"b": 0.01}},
    "validation": {"rule": "balanced", "primary": "a", "validation": "held out"},
}


def start(rank, **options):
    """With a rank of None, this process trains alone."""
    model = Net()
    options |= {"process_group": None} if rank is None else {}
    adam = torch.optim.Adam(model.parameters(), 0.01)
    wrapped = model if rank is None else DDP(model)
    return model, wrapped, MGDAOptimizer(adam, **options)


def gives_the_large_batch(name, rank):
    def trained(rank):
        model, wrapped, optimizer = start(rank, **OPTIONS[name])
        for whole in DATA:
            x, held_out = (t if rank is None else t.chunk(RANKS)[rank] for t in (whole, HELD_OUT))
            losses = losses_of(wrapped(x)[0], x)
            if optimizer.wants_validation:
                losses["held out"] = model.losses(held_out)["a"]
            optimizer.zero_grad()
            optimizer.combine(losses).backward()
            optimizer.step()
        return model

    check_parameters(trained(rank), trained(None), 1e-3)


def with_a_rare_term(rank, first, **options):
    """The warnings of a run in which one rank has one more term, every 17 steps."""
    _, wrapped, optimizer = start(rank, **options)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for number, x in enumerate(batches(60)):
            outputs, features = wrapped(x)
            losses = losses_of(outputs, x)
            if rank == 1 and number % 17 == first:
                losses["rare"] = 0.5 + 0.001 * features.square().mean()
            optimizer.zero_grad()
            optimizer.combine(losses).backward()
            optimizer.step()
    return optimizer, " ".join(str(warning.message) for warning in said)


def auto_warns_of_a_term_that_gets_no_weight(rank):
    never_measured, measured_once, balanced = (
        "seldom there" in with_a_rare_term(rank, 5, rule=rule, every=every)[1]
        for rule, every in (("auto", 17), ("auto", "auto"), ("balanced", 17))
    )
    assert (never_measured, measured_once, balanced) == (True, rank == 1, False)


def a_limit_is_on_the_mean_over_the_ranks_that_had_it(rank):
    optimizer, _ = with_a_rare_term(rank, 0, rule="balanced", limits={"rare": 1.0})
    assert optimizer.summary().limits["rare"]["loss"] == pytest.approx(0.5, rel=0.01)


def residual_mgda_is_refused_unless_each_rank_is_alone(rank):
    net, x = torch.nn.Linear(2, 1), torch.ones(3, 2)
    with pytest.raises(NotImplementedError, match="one process"):
        ResidualMGDA(net.parameters()).combine([DDP(net)(x).square().mean()])
    alone = ResidualMGDA(net.parameters(), process_group=None)
    alone.combine([net(x).square().mean()]).backward()
    alone.step()
    assert alone.report.step_norm > 0


def a_nan_in_one_ranks_held_out_rows_stops_nobody(rank):
    model, wrapped, optimizer = start(rank, **OPTIONS["validation"])
    for x in DATA[:6]:
        held_out = model.losses(HELD_OUT * (torch.nan if rank else 1))["a"]
        step(optimizer, losses_of(wrapped(x)[0], x) | {"held out": held_out})
    assert optimizer.summary().steps == 6


CHECKS = {name: partial(gives_the_large_batch, name) for name in OPTIONS}
CHECKS["residuals"] = residual_mgda_is_refused_unless_each_rank_is_alone
CHECKS["rare term"] = auto_warns_of_a_term_that_gets_no_weight
CHECKS["rare limit"] = a_limit_is_on_the_mean_over_the_ranks_that_had_it
CHECKS["NaN held out"] = a_nan_in_one_ranks_held_out_rows_stops_nobody
CHECKS |= eventful_checks.CHECKS


@pytest.fixture(scope="module")
def failures(tmp_path_factory):
    return failures_on_ranks(RANKS, CHECKS, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize("name", CHECKS)
def test_on_two_ranks(failures, name):
    assert name not in failures, failures[name]
