"""An optimizer that `LightningCLI` can build from a configuration file."""

import pkgutil
from collections.abc import Iterable
from typing import Any

from ..auto import auto_options
from ..optimizer import MGDAOptimizer


class ConfiguredOptimizer(MGDAOptimizer):
    """An `MGDAOptimizer` that takes parameters first, as `torch.optim`'s do, and plain values.

    Args:
        params: the parameters, which `LightningCLI` passes by itself.
        optimizer: the full name of the class to wrap.
        optimizer_args: that class's keywords, such as `lr`.
        auto: start from the options of `MGDAOptimizer.auto`, and not from the class's defaults.
        options: further keywords of `MGDAOptimizer`, such as `priority`.
    """

    def __init__(
        self,
        params: Iterable[Any],
        optimizer: str = "torch.optim.AdamW",
        optimizer_args: dict[str, Any] | None = None,
        auto: bool = True,
        options: dict[str, Any] | None = None,
    ) -> None:
        wrapped = pkgutil.resolve_name(optimizer)(params, **optimizer_args or {})
        super().__init__(wrapped, **(auto_options(wrapped) if auto else {}) | (options or {}))
