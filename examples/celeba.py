"""CelebA's 40 attributes as 40 tasks on one ResNet-18, under Lightning.

It trains on whichever images the folder has. It has had a short run on 548 real ones, and none on
all of CelebA.
"""

import argparse
import itertools
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader

from celeba_data import Faces, load
from torch_mgda import MGDAOptimizer, measure_conflicts
from torch_mgda.support.extras import needs_extra

with needs_extra("examples"):
    import lightning.pytorch as pl
    from torchmetrics.classification import BinaryAccuracy
    from torchvision.models import resnet18

    from torch_mgda.lightning import ParetoStationarityLogger


class Attributes(pl.LightningModule):
    def __init__(self, names: list[str], mode: str, lr: float) -> None:
        super().__init__()
        self.names, self.mode, self.lr = names, mode, lr
        self.trunk = resnet18()
        self.trunk.fc = nn.Identity()
        self.heads = nn.ModuleDict({name: nn.Linear(512, 1) for name in names})
        self.accuracies = nn.ModuleDict({name: BinaryAccuracy() for name in names})

    def losses(self, batch: list[Tensor]) -> tuple[dict[str, Tensor], Tensor]:
        images, labels = batch
        features = self.trunk(images)
        losses = {
            name: binary_cross_entropy_with_logits(self.heads[name](features)[:, 0], column)
            for name, column in zip(self.names, labels.T)
        }
        return losses, features

    def training_step(self, batch: list[Tensor]) -> Tensor:
        losses, features = self.losses(batch)
        if self.mode == "sum":
            return sum(losses.values())
        return self.optimizers().combine(
            losses, features=features if self.mode == "features" else None
        )

    def validation_step(self, batch: list[Tensor]) -> None:
        images, labels = batch
        features = self.trunk(images)
        for name, column in zip(self.names, labels.T):
            self.accuracies[name].update(self.heads[name](features)[:, 0] > 0, column.long())

    def on_validation_epoch_end(self) -> None:
        errors = {}
        for name, accuracy in self.accuracies.items():
            errors[f"error/{name}"] = 100 * (1 - accuracy.compute())
            accuracy.reset()
        self.log("mean_error", sum(errors.values()) / len(errors), prog_bar=True)
        self.log_dict(errors)

    test_step, on_test_epoch_end = validation_step, on_validation_epoch_end

    def configure_optimizers(self) -> torch.optim.Optimizer:
        adam = torch.optim.Adam(self.parameters(), self.lr)
        if self.mode == "sum":
            return adam
        return MGDAOptimizer.balanced(adam, sketch=2**18 if self.mode == "sketch" else None)


def draw_conflicts(
    trainer: pl.Trainer, module: Attributes, faces: Faces, args: argparse.Namespace
) -> None:
    """It takes a backward pass for each attribute and batch."""
    device = trainer.strategy.root_device
    size = max(min(args.batch_size, len(faces) // args.conflict_batches), 1)
    generator = torch.Generator().manual_seed(trainer.global_rank)
    loader = DataLoader(faces, size, shuffle=True, generator=generator)
    conflicts = measure_conflicts(
        module.to(device).eval(),
        lambda batch: module.losses([part.to(device) for part in batch])[0],
        itertools.islice(loader, args.conflict_batches),
    )
    if trainer.is_global_zero:
        conflicts.plot().savefig(args.out / "conflicts.png", dpi=110)
        print(f"{conflicts}\nSaved {args.out / 'conflicts.png'}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, default=Path("data/celeba"), help="where CelebA is")
    parser.add_argument(
        "--mode", choices=["sum", "exact", "features", "sketch"], default="features"
    )
    parser.add_argument("--attributes", nargs="+", help="train only these")
    parser.add_argument("--accelerator", default="auto")
    parser.add_argument("--devices", default="1", help="a count, or a list such as 0,2")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--steps", type=int, help="train for this many, in place of --epochs")
    parser.add_argument("--conflict-batches", type=int, default=16, help="for the last picture")
    parser.add_argument("--batch-size", type=int, default=256)
    parser.add_argument("--lr", type=float, default=1e-3)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("runs/celeba"))
    parser.add_argument("--resume", action="store_true", help="go on from last.ckpt in --out")
    args = parser.parse_args(arguments)

    pl.seed_everything(0)
    try:
        names, sets = load(args.root, args.attributes)
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None
    train, validation, test = (
        DataLoader(faces, args.batch_size, shuffle=faces is sets[0], num_workers=args.workers)
        for faces in sets
    )
    callbacks = [pl.callbacks.ModelCheckpoint(args.out, "last", enable_version_counter=False)]
    callbacks += [] if args.mode == "sum" else [ParetoStationarityLogger(prog_bar=True)]
    trainer = pl.Trainer(
        accelerator=args.accelerator,
        devices=args.devices,
        max_epochs=-1 if args.steps else args.epochs,
        max_steps=args.steps or -1,
        callbacks=callbacks,
        default_root_dir=args.out,
    )
    module = Attributes(names, args.mode, args.lr)
    trainer.fit(
        module, train, validation, ckpt_path=args.out / "last.ckpt" if args.resume else None
    )
    trainer.test(module, test)
    draw_conflicts(trainer, module, sets[0], args)


if __name__ == "__main__":
    main()
