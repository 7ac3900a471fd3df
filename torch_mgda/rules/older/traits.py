"""The ways in which the older rules are treated differently. The defaults hold for all others."""

from typing import Any, NamedTuple

from ...descent.measurement import Measurement
from ..base import ByTask, Rule
from .auto import Auto
from .mgda import MGDA


class Traits(NamedTuple):
    is_older: bool = False
    """Such a rule always gives `heads`, applies `priority` and leaves out excluded tasks by itself,
    may drop a task from `hold` to have it measured, and loads state that names no rule."""
    remembers: bool = True
    """Whether a step's weights depend on earlier steps, so that the steps must be alike: a shared
    parameter then stays shared, and scaled micro-batches count as averaged."""
    has_state: bool = True
    needs_exact_heads: bool = True
    """Whether `head_norms` must be those of the gradients' mean over the ranks."""
    variant: str = ""
    """The options without which a stored state would mean something else."""


def traits_of(rule: Rule) -> Traits:
    if not isinstance(rule, MGDA):
        return Traits()
    heads = rule.heads if isinstance(rule, Auto) and rule.remembers else None
    method = "own" if callable(rule.method) else rule.method
    normalize = rule.normalize if isinstance(rule.normalize, str) else "numbers"
    variant = f"method={method}, normalize={normalize}, rescale={rule.rescale}"
    stateful = rule.normalize == "decrease" or hasattr(rule.method, "state_dict")
    return Traits(
        is_older=True,
        remembers=heads is not None,
        has_state=stateful or rule.every != 1 or heads is not None,
        needs_exact_heads=heads == "curvature",
        variant=variant if heads is None else f"{variant}, heads={heads}",
    )


def restarted(rule: Rule, state: Any) -> Any:
    """The state after the model or the tasks have changed: `auto` then measures often again."""
    return rule.restart(state) if isinstance(rule, Auto) else state


def weigh_layers(rule: Rule, state: Any, layers: Measurement) -> tuple[ByTask, Any]:
    """The weights for shared layers to which `weigh`, which gave `state`, left no gradient."""
    if isinstance(rule, MGDA):
        return rule.weigh_layers(state, layers)
    return rule.weigh(state, layers)[0].shared, state
