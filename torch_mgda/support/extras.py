"""Names the extra to install when an optional dependency is missing."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This part of torch_mgda needs {error.name}, which the '{extra}' extra brings: "
            f'run `pip install ".[{extra}]"` in the project\'s folder.',
            name=error.name,
        ) from error
