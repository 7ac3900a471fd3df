"""What the trainers' adapters need to compute a validation loss during a training step."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

from torch import nn


class Endless:
    """Gives a loader's batches, over and over."""

    def __init__(self, loader: Iterable[Any]) -> None:
        if isinstance(loader, Iterator):
            raise TypeError(
                "The validation batches are read many times: pass a list or a DataLoader."
            )
        self.loader = loader
        self._batches: Iterator[Any] = iter(())

    def draw(self) -> Any:
        for _ in range(2):
            for batch in self._batches:
                return batch
            self._batches = iter(self.loader)
        raise ValueError("The loader of the validation batches is empty.")


@contextlib.contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode, so that BatchNorm's statistics stay. Each module then gets its own mode back.

    Recurrent layers are left as they are, as cuDNN has no backward pass for them in eval mode.
    """
    training = [m for m in model.modules() if m.training and not isinstance(m, nn.RNNBase)]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True
