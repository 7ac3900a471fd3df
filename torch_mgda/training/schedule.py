"""Decides whether a step measures the tasks' gradients, or holds the weights that it has."""

from ..graph.parameters import trainable_positions
from ..passes.sharded import WHOLE_TRUNK
from ..rules.base import Weights, reads_gradients
from .arguments import Arguments

# One NaN batch changes nothing. But if steps keep being skipped, held weights may be the cause.
SKIPS_BEFORE_MEASURING = 3


def held_weights(args: Arguments) -> Weights | None:
    """The weights of a held step, or None if this step must measure. All ranks decide alike."""
    run, ranks = args.run, args.ranks
    progress, goals = run.progress, run.goals
    if run.open.is_measuring:  # an earlier micro-batch has begun to
        return None
    # Ranks learn only from a measurement which tasks there are.
    if progress.measured is None and (reads_gradients(goals.rule) or not ranks.alone):
        return None
    if progress.has_unmeasured_task or progress.skips >= SKIPS_BEFORE_MEASURING:
        return None
    if args.tasks.untrained or goals.due(progress.state, progress.steps):
        return None

    weights = goals.hold(progress.state)
    # One of several ranks cannot decide that alone: it tells the others, and the next step does.
    if ranks.alone and not run.open.unsynced and wants_measuring_for_new_task(args, weights):
        return None
    if weights.heads is not None and not _heads_are_known(args):
        return None
    return weights


def wants_measuring_for_new_task(args: Arguments, weights: Weights) -> bool:
    if weights.default is not None or (
        args.ranks.alone and not reads_gradients(args.run.goals.rule)
    ):
        return False
    return not all(map(weights.shared.__contains__, args.tasks.differentiable()))


def _heads_are_known(args: Arguments) -> bool:
    """Whether the last measurement still tells the heads from the shared parameters."""
    progress = args.run.progress
    sharing = progress.sharing
    if sharing is None or progress.has_thawed(trainable_positions(args.params)):
        return False
    if sharing.owners.keys() == {WHOLE_TRUNK}:  # under FSDP2, only the features show the heads
        return bool(args.mode.features)
    if sharing.shared or not args.ranks.alone:
        return True
    # The tasks were measured apart. They must be measured again when they first meet.
    call = args.read_graph(())
    return not call.locally_shared(call.graph.reached_by_several, call.graph.reached_by_several)
