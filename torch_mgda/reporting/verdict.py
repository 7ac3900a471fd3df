"""The sentences of a summary's advice that apply under any rule."""

import statistics
from collections.abc import Collection, Mapping

from ..support.wording import rounded
from .ledger import Account

FAR_APART = 16  # gradients that differ by more than this factor count as out of scale
REWEIGHTED = 3  # a run whose weights differ by more than this has not trained on the user's sum
LEAST_MEASUREMENTS = 3  # before a loss is said to have no gradient


def without_gradient(accounts: Mapping[str, Account]) -> str:
    measured = (task for task, a in accounts.items() if a.loss.length >= LEAST_MEASUREMENTS)
    if not (tasks := [task for task in measured if not accounts[task].has_gradient]):
        return ""
    return (
        f"{', '.join(tasks[:5])} had no gradient in any measured step: if that is not meant, look "
        "for a detach(), an item() or a no_grad() on the way to it."
    )


def verdict(
    accounts: Mapping[str, Account],
    norms: Mapping[str, float],
    weights: Mapping[str, float],
    conflicts: Collection[tuple[str, str]],
    may_suggest_physics: bool,
) -> str:
    """`norms` are of the tasks that the rule weighs; `conflicts` are those to advise on."""
    if len(norms) < 2:
        return ""
    largest = max(norms, key=norms.__getitem__)
    drowned = sorted((t for t in norms if FAR_APART * norms[t] < norms[largest]), key=norms.get)  # type: ignore[arg-type]
    applied = [abs(weights[task]) for task in norms]
    reweighted = max(applied) > REWEIGHTED * min(applied)
    if reweighted and (risen := [task for task in norms if accounts[task].has_risen]):
        return _on_rise(risen[0], accounts[risen[0]])
    real = [task for task in drowned if accounts[task].has_head]
    physics = ""
    if drowned and may_suggest_physics and not accounts[largest].has_head:
        physics = " If this is a physics-informed network, use MGDAOptimizer.physics_informed."
    if real or (drowned and reweighted):
        small = (real or drowned)[0]
        remedy = (
            "the weights above are what this run used instead."
            if reweighted
            else "unless you mean that, raise its coefficient."
        )
        factor = rounded(norms[largest] / norms[small])
        return f"In your own sum, {largest} outweighs {small} {factor} times: {remedy}{physics}"
    if reweighted:
        return "This run has not trained on your own sum, but with the weights above."
    if drowned:
        return (
            f"Your sum is already balanced, but for {', '.join(drowned[:3])}: that is right for a "
            f"regulariser, and if it is a task, raise its coefficient.{physics}"
        )
    for first, second in conflicts:
        return (
            f"Your sum is already balanced, but {first} and {second} conflict: choose between them "
            "with priority, limits or primary."
        )
    return "Your sum is already balanced: keep it."


def _on_rise(task: str, account: Account) -> str:
    first = statistics.median(account.first_losses)
    last = statistics.median(account.last_losses)
    return (
        f"{task} is worse than at the start: its loss went from {first:.3g} to {last:.3g}, under "
        "the weights above. If it matters, give it a priority or a limit, or compare with your "
        "plain sum (within=1)."
    )
