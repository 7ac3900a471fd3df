"""The warnings of `PhysicsInformed`."""

from collections.abc import Mapping, Sequence

from .task import Task, is_review

LEVEL = 0.3  # a loss over that of half the steps ago, from which it is hardly falling
UNMET, UNSOLVED = 1e-3, 0.03  # shares of a level loss's peak: beside a weak term, and beside any
WEAK = 0.03  # of a curvature, over the lesser of 1 and the level loss's
FAR_AHEAD = 0.1  # of a loss over its curvature, relative to the level loss's
SLOW_START = 400  # before this step, a level loss is blamed only on a weak term

UNDER_SGD = (
    "physics_informed keeps the gradient's norm near 1, so under SGD the steps never shrink by "
    "themselves. Use Adam or SOAP, or let the learning rate decay to zero."
)


def on_negative(name: str) -> str:
    return (
        f"The loss {name!r} is negative, as an energy may be. physics_informed is for losses that "
        "can all reach zero, and may stall far from the minimum. Use MGDAOptimizer.balanced, with "
        "limits on the conditions."
    )


def on_stall(pair: Sequence[str], step: int) -> str:
    return (
        f"After {step:,} steps, the losses {pair[0]!r} and {pair[1]!r} have hardly fallen, and "
        "their gradients cancel. Check that both can reach zero. If they can, this may be a local "
        "minimum: try a plain sum with the conditions times 10 or 100."
    )


def on_level_losses(tasks: Mapping[str, Task], step: int) -> dict[str, str]:
    """A loss has stopped falling, and the weight that the rule gives to another may be why."""
    if not is_review(step):
        return {}
    level = {n: task for n, task in tasks.items() if task.loss > LEVEL * task.reviewed_loss > 0}
    furthest_first = sorted(level.items(), key=lambda pair: -_squared_gap(pair[1]))
    for name, task in furthest_first:
        weak = [n for n, other in tasks.items() if other.curvature < WEAK * min(task.curvature, 1)]
        if weak and task.left > UNMET:
            return {"weak": _on_weak(name, weak)}
    for name, task in furthest_first if step >= SLOW_START else ():
        ahead = [
            n
            for n, other in tasks.items()
            if other.has_head and _squared_gap(other) < FAR_AHEAD * _squared_gap(task)
        ]
        if ahead and task.left > UNSOLVED:
            return {"level": _on_crawl(name, task.left, ahead)}
    return {}


def _squared_gap(task: Task) -> float:
    """Its loss in the parameters' units. Unlike its distance, this stays high on a plateau."""
    return task.loss / task.curvature


def _on_weak(name: str, weak: list[str]) -> str:
    return (
        f"The loss {name!r} has stopped falling, while physics_informed counts {weak} as much as "
        "it, whatever your coefficients. If that is a prior or a penalty, it is replacing the "
        f"data: pass fixed={weak}, which keeps your coefficient."
    )


def _on_crawl(name: str, left: float, ahead: list[str]) -> str:
    return (
        f"The loss {name!r} stays at {left:.0%} of its peak, while physics_informed keeps {ahead} "
        "nearly met. If that is its noise, the fit is done. If not, as in many inverse problems of "
        f"second order, use torch_mgda.ResidualMGDA, or keep your coefficient with fixed={ahead}."
    )
