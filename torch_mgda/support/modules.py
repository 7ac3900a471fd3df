"""Helpers for a whole `nn.Module`."""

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


def layer_names(model: nn.Module, depth: int) -> list[str]:
    """For each parameter, the name of the module at that depth which holds it.

    A parameter of the model itself goes by its own name. DDP and `torch.compile` add no level.
    """
    while isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        model = model.module
    paths = (name.replace("_orig_mod.", "").split(".") for name, _ in model.named_parameters())
    return [".".join((path[:-1] or path)[:depth]) for path in paths]
