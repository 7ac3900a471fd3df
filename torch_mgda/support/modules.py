"""Lets a model be run without a trace."""

import contextlib
from collections.abc import Iterator

from torch import nn


@contextlib.contextmanager
def buffers_copied(model: nn.Module) -> Iterator[None]:
    """The model works on copies, so that a graph which holds the originals stays valid."""
    buffers = [
        (module, name, buffer)
        for module in model.modules()
        for name, buffer in module.named_buffers(recurse=False, remove_duplicate=False)
    ]
    copies = {id(buffer): buffer.clone() for _, _, buffer in buffers}
    with contextlib.ExitStack() as stack:
        for module, name, buffer in buffers:
            stack.callback(setattr, module, name, buffer)
            setattr(module, name, copies[id(buffer)])
        yield
