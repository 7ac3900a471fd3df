"""Parameters that FSDP2 has split over the ranks, as DTensors."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def is_sharded(tensor: Tensor) -> bool:
    # Importing DTensor is slow, and there can be none until someone has.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def count_shards(params: Sequence[Any], ranks: int) -> int:
    """Into how many pieces each parameter is cut (further ranks hold copies); 0 without FSDP2."""
    if not any(map(is_sharded, params)):
        return 0
    params = [param for param in params if param.requires_grad]
    if not all(map(is_sharded, params)):
        raise NotImplementedError(
            "Some of the optimizer's parameters are sharded and some are not. Apply fully_shard to "
            "the whole model, without ignored_params."
        )
    layouts = {
        (
            p.device_mesh.size(),
            math.prod(n for n, how in zip(p.device_mesh.shape, p.placements) if how.is_shard()),
        )
        for p in params
    }
    mesh_size, shards = layouts.pop()
    if layouts or mesh_size != ranks:
        raise NotImplementedError(
            f"The parameters must all be sharded alike over the {ranks} rank(s) of process_group. "
            "Use one mesh, and pass the group of its ranks as process_group."
        )
    return int(shards)


def compute_device(param: Any) -> torch.device:
    """Where ranks talk about it. With CPU offload, that is not where it lives."""
    kind = param.device_mesh.device_type if is_sharded(param) else param.device.type
    return param.device if kind == param.device.type else torch.device(kind)


def local_piece(tensor: Any) -> Tensor:
    return tensor.to_local() if is_sharded(tensor) else tensor


def like_parameter(local: Tensor, param: Any) -> Tensor:
    """This rank's piece of a gradient, in the form that the parameter's `.grad` takes."""
    if not is_sharded(param):
        return local
    whole = type(param).from_local(
        local, param.device_mesh, param.placements, shape=param.shape, stride=param.stride()
    )
    return whole.to(param.device)  # `from_local` moves an offloaded piece to the mesh's device
