"""The memory that `measure_conflicts` takes beyond training's, for 40 tasks on ResNet-18."""

import itertools
import resource
import time

import torch
from torch import Tensor, nn
from torchvision.models import resnet18

from torch_mgda import measure_conflicts

TASKS, BATCHES, IMAGES = 40, 8, 8  # room is made for 32 batches, however many come


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def main() -> None:
    model = resnet18(num_classes=TASKS)
    adam = torch.optim.Adam(model.parameters())

    def losses_of(images: Tensor) -> Tensor:
        return nn.functional.softplus(model(images)).mean(0)

    batches = (torch.randn(IMAGES, 3, 64, 64) for _ in itertools.count())
    for images in itertools.islice(batches, 3):
        adam.zero_grad()
        losses_of(images).sum().backward()
        adam.step()
    training = _peak_megabytes()
    start = time.perf_counter()
    measure_conflicts(model, losses_of, itertools.islice(batches, BATCHES))
    seconds = time.perf_counter() - start
    print(
        f"{_peak_megabytes() - training:.0f} MiB over training's {training:.0f}, in {seconds:.0f} s"
    )


if __name__ == "__main__":
    main()
