"""Draws the validation batches for the trainers' adapters."""

import itertools
from collections.abc import Iterable, Iterator, Sized
from typing import Any


def check_loader(loader: Iterable[Any]) -> None:
    if isinstance(loader, Iterator):
        raise TypeError("The validation batches are read many times: pass a list or a DataLoader.")


class Endless:
    """Gives a loader's batches, over and over. Its count is stored, so a resumed run goes on."""

    def __init__(self, drawn: int = 0) -> None:
        self.drawn = drawn
        self._data: object = None
        self._batches: Iterator[Any] = iter(())

    def draw(self, loader: Iterable[Any]) -> Any:
        # `self.val_dataloader()` may make a new loader of the same data at every step.
        if (data := getattr(loader, "dataset", loader)) is not self._data:
            check_loader(loader)
            self._data = data
            self._batches = itertools.islice(loader, self._position(loader), None)
        for _ in range(2):
            for batch in self._batches:
                self.drawn += 1
                return batch
            self._batches = iter(loader)
        raise ValueError("The loader of the validation batches is empty.")

    def _position(self, loader: Iterable[Any]) -> int:
        """A stream has no length, and starts again."""
        has_length = isinstance(loader, Sized) and isinstance(self._data, Sized)
        return self.drawn % (len(loader) or 1) if has_length else 0  # type: ignore[arg-type]
