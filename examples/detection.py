"""A small Faster R-CNN from torchvision finds shapes in generated scenes.

The detector returns a dict of four losses, which goes to `combine` as it is. The plain sum's rate
is tuned first, on validation scenes, and `balanced` takes the same rate.
"""

import argparse
import statistics
import time

import torch
from torch import Tensor, nn
from torchmetrics.detection import MeanAveragePrecision
from torchvision.models.detection import FasterRCNN
from torchvision.models.detection.anchor_utils import AnchorGenerator
from torchvision.models.detection.faster_rcnn import FastRCNNPredictor, TwoMLPHead
from torchvision.ops import Conv2dNormActivation, MultiScaleRoIAlign

from torch_mgda import MGDAOptimizer

SIDE, BATCH, WIDTH = 64, 4, 32
SHAPES = (  # whether a point of [-1, 1] x [-1, 1] is inside
    lambda x, y: x.abs().maximum(y.abs()) <= 1,  # a box
    lambda x, y: x**2 + y**2 <= 1,  # an ellipse
    lambda x, y: 2 * x.abs() <= y + 1,  # a triangle
)
Scene = tuple[Tensor, dict[str, Tensor]]


def draw_scenes(count: int, seed: int) -> list[Scene]:
    """One to three shapes of random colour and size, on noise."""
    torch.manual_seed(seed)
    scenes = []
    for _ in range(count):
        image, shapes = 0.3 * torch.rand(3, SIDE, SIDE), int(torch.randint(1, 4, ()))
        sizes, kinds = torch.randint(12, 28, (shapes, 2)), torch.randint(len(SHAPES), (shapes,))
        corners = (torch.rand(shapes, 2) * (SIDE - sizes)).long()
        for (left, top), (width, height), kind in zip(corners, sizes, kinds):
            x, y = torch.linspace(-1, 1, width), torch.linspace(-1, 1, height)[:, None]
            patch = image[:, top : top + height, left : left + width]
            patch[:, SHAPES[kind](x, y)] = 0.4 + 0.6 * torch.rand(3, 1)
        boxes = torch.cat([corners, corners + sizes], 1).float()
        scenes.append((image, {"boxes": boxes, "labels": kinds + 1}))  # 0 is the background
    return scenes


def detector() -> FasterRCNN:
    layers = [(3, 16, 2), (16, WIDTH, 2), (WIDTH, WIDTH, 2), (WIDTH, WIDTH, 1)]
    backbone = nn.Sequential(*(Conv2dNormActivation(a, b, stride=n) for a, b, n in layers))
    backbone.out_channels = WIDTH
    return FasterRCNN(
        backbone,
        min_size=SIDE,
        max_size=SIDE,
        rpn_anchor_generator=AnchorGenerator(((14, 22),), ((0.6, 1.0, 1.6),)),
        rpn_pre_nms_top_n_train=100,
        rpn_post_nms_top_n_train=32,
        rpn_post_nms_top_n_test=32,
        rpn_batch_size_per_image=64,
        box_roi_pool=MultiScaleRoIAlign(["0"], output_size=4, sampling_ratio=1),
        box_head=TwoMLPHead(WIDTH * 4 * 4, 128),
        box_predictor=FastRCNNPredictor(128, 1 + len(SHAPES)),
        box_batch_size_per_image=32,
    )


def train(scenes: list[Scene], rate: float, seed: int, balanced: bool) -> tuple[FasterRCNN, float]:
    """One pass over the scenes. Returns the model, and the seconds that it took."""
    torch.manual_seed(seed)
    model, steps = detector(), len(scenes) // BATCH
    optimizer = torch.optim.AdamW(model.parameters(), rate)
    if balanced:
        optimizer = MGDAOptimizer.balanced(optimizer)
    schedule, start = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps), time.perf_counter()
    for step in range(steps):
        losses = model(*zip(*scenes[BATCH * step : BATCH * (step + 1)]))
        optimizer.zero_grad()
        (optimizer.combine(losses) if balanced else sum(losses.values())).backward()
        optimizer.step()
        schedule.step()
    return model, time.perf_counter() - start


@torch.no_grad()
def precision(model: FasterRCNN, scenes: list[Scene]) -> float:
    """COCO's mean average precision, in percent."""
    images, targets = map(list, zip(*scenes))
    return 100 * float(MeanAveragePrecision()(model.eval()(images), targets)["map"])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.001, 0.003, 0.009])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--test-scenes", type=int, default=300)
    args = parser.parse_args(arguments)
    data = draw_scenes(BATCH * args.steps, 0)
    validation, test = (draw_scenes(args.test_scenes, seed) for seed in (1, 2))
    rate = max(args.rates, key=lambda rate: precision(train(data, rate, 0, False)[0], validation))
    print(f"The plain sum's best rate is {rate:g}")

    results: dict[str, list[tuple[float, float]]] = {"plain sum": [], "balanced": []}
    for seed in range(args.seeds):
        for name, runs in results.items():
            model, seconds = train(data, rate, seed, balanced=name == "balanced")
            runs.append((precision(model, test), seconds))
    for name, runs in results.items():
        scores, seconds = zip(*runs)
        each = ", ".join(f"{score:.1f}" for score in scores)
        mean, taken = statistics.mean(scores), statistics.median(seconds)
        print(f"{name}: mAP {mean:.1f} ({each}), {taken:.1f} s")


if __name__ == "__main__":
    main()
