"""The rule that `MGDAOptimizer`'s keywords describe."""

from collections.abc import Mapping
from typing import Any

from ..descent.methods import DEFAULT_TOL
from ..descent.normalize import DEFAULT_DELTA
from .auto import Auto
from .balanced import Balanced
from .base import Rule
from .mgda import MGDA

DEFAULTS: dict[str, Any] = {
    "method": "min_norm",
    "normalize": "l2",
    "rescale": "median",
    "every": 1,
}
DEFAULTS |= {"heads": "plain", "tol": DEFAULT_TOL, "delta": DEFAULT_DELTA}
AUTO: dict[str, Any] = {"normalize": "relative", "rescale": "relative", "every": "auto"}
AUTO |= {"heads": None, "micro_batches": "joint"}


def preset(rule: Rule | str | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """The constructor's keywords for a rule or a class method's name, and further options."""
    if rule == "auto":
        return AUTO | dict(options)
    if rule == "balanced":
        own = {key: value for key, value in options.items() if key in ("within", "every")}
        return {key: options[key] for key in options if key not in own} | {"rule": Balanced(**own)}
    if isinstance(rule, str):
        raise ValueError(f"Unknown rule {rule!r}. Use 'balanced', 'auto', or a Rule.")
    return {"rule": rule, **options}


def read_rule(rule: Rule | None, keywords: dict[str, Any], sets_own_length: bool | None) -> Rule:
    """`sets_own_length` is that of the wrapped optimizer."""
    if rule is None:
        options = DEFAULTS | keywords
        words = {value for value in options.values() if isinstance(value, str)}
        if options["heads"] == "plain" and words.isdisjoint({"relative", "auto"}):
            return MGDA(**{key: value for key, value in options.items() if key != "heads"})
        rule = Auto(**options)
    elif not isinstance(rule, Rule):
        raise TypeError(
            f"rule must be an instance of a Rule, such as torch_mgda.rules.Auto(), not {rule!r}."
        )
    elif given := [k for k, v in keywords.items() if not _is_default(v, DEFAULTS[k])]:
        raise ValueError(
            f"{given} would describe a rule, but the rule is {rule.name} already. Leave them out, "
            "or give them to a rule that takes them."
        )
    return rule._for_optimizer(sets_own_length)


def _is_default(value: object, default: object) -> bool:
    return type(value) is type(default) and value == default
