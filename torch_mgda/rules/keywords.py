"""The rule that `MGDAOptimizer`'s keywords describe."""

import warnings
from typing import Any

from ..descent.methods import DEFAULT_TOL
from ..descent.normalize import DEFAULT_DELTA
from .balanced import Balanced
from .base import Rule, reads_gradients
from .papers.auto import Auto
from .papers.mgda import MGDA
from .physics_informed import PhysicsInformed


class _Default:
    def __repr__(self) -> str:
        return "<the rule's own>"


DEFAULT: Any = _Default()
"""For a keyword that was not given. Its value then depends on the rule."""

NAMED: dict[str, type[Rule]] = {"balanced": Balanced, "physics_informed": PhysicsInformed}
OWN_KEYWORDS = {"balanced": ("within", "every"), "physics_informed": ("every",)}
PLAIN: dict[str, Any] = {"method": "min_norm", "normalize": "l2", "rescale": "median", "every": 1}
PLAIN |= {"heads": "plain", "tol": DEFAULT_TOL, "delta": DEFAULT_DELTA}
AUTO = PLAIN | {"normalize": "relative", "rescale": "relative", "every": "auto", "heads": None}


def check_rule(rule: Rule | str | None) -> None:
    if isinstance(rule, str):
        if rule not in (names := [*NAMED, "auto"]):
            raise ValueError(f"Unknown rule {rule!r}. Use one of {names}, or a Rule.")
    elif not isinstance(rule, Rule | None):
        raise TypeError(
            f"rule must be a name such as 'balanced', or an instance of a Rule, not {rule!r}."
        )
    elif rule is not None and not reads_gradients(rule) and type(rule).hold is Rule.hold:
        raise TypeError(f"{rule.name} must define weigh() or, if it never measures, hold().")


def read_rule(rule: Rule | str | None, keywords: dict[str, Any]) -> Rule:
    check_rule(rule)
    given = {key: value for key, value in keywords.items() if value is not DEFAULT}
    if rule is None or rule == "auto":
        if "within" in given:
            raise ValueError("within is an option of rule='balanced'. Pass that, or leave it out.")
        return _papers_rule((PLAIN if rule is None else AUTO) | given)
    if isinstance(rule, str):
        own = {key: given.pop(key) for key in OWN_KEYWORDS[rule] if key in given}
        rule = NAMED[rule](**own)
    if given:
        _refuse_or_warn(given, rule)
    return rule


def _papers_rule(options: dict[str, Any]) -> Rule:
    words = {value for value in options.values() if isinstance(value, str)}
    if options["heads"] == "plain" and words.isdisjoint({"relative", "auto"}):
        return MGDA(**{key: value for key, value in options.items() if key != "heads"})
    return Auto(**options)


def _refuse_or_warn(given: dict[str, Any], rule: Rule) -> None:
    """Released programs may spell out the plain constructor's defaults beside a rule."""
    changed = [k for k, v in given.items() if type(v) is not type(PLAIN.get(k)) or v != PLAIN[k]]
    message = (
        f"{changed or list(given)} would describe a rule, but the rule is {rule.name} already. "
        "Leave them out, or give them to a rule that takes them."
    )
    if changed:
        raise ValueError(message)
    warnings.warn(message, stacklevel=4)


def recommend_balanced(adapter: str, default: str | None) -> None:
    """For the adapters that were released with another rule as their default."""
    used, silence = (default, f"rule={default!r}") if default else ("MGDA", "rule=rules.MGDA()")
    warnings.warn(
        f"{adapter} uses {used} by default, which cancels your coefficients: balanced is "
        f"recommended.\nPass rule='balanced', or {silence} to go on without this warning.",
        stacklevel=3,
    )
