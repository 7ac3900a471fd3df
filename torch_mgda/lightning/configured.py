"""An optimizer that `LightningCLI` can build from a configuration file."""

import pkgutil
from collections.abc import Iterable
from typing import Any

from ..optimizer import MGDAOptimizer
from ..rules.base import Rule
from ..rules.keywords import recommend_balanced


class ConfiguredOptimizer(MGDAOptimizer):
    """An `MGDAOptimizer` that takes parameters first, as `torch.optim`'s do, and plain values.

    Args:
        params: the parameters, which `LightningCLI` passes by itself.
        optimizer: the full name of the class to wrap.
        optimizer_args: that class's keywords, such as `lr`.
        auto: start from the options of `MGDAOptimizer.auto`, and not from the class's defaults.
        options: further keywords of `MGDAOptimizer`, such as `priority`.
        rule: as in `MGDAOptimizer`: a name such as "balanced", or a `Rule`. Without one, `auto`
            decides, with a warning.
    """

    def __init__(
        self,
        params: Iterable[Any],
        optimizer: str = "torch.optim.AdamW",
        optimizer_args: dict[str, Any] | None = None,
        auto: bool = True,
        options: dict[str, Any] | None = None,
        rule: str | Rule | None = None,
    ) -> None:
        wrapped = pkgutil.resolve_name(optimizer)(params, **optimizer_args or {})
        options = dict(options or {})
        if not (rule := options.pop("rule", rule)):
            rule = "auto" if auto else None
            recommend_balanced("ConfiguredOptimizer", rule)
        super().__init__(wrapped, rule=rule, **options)
