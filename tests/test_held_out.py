"""The held-out pass, under Lightning and the Trainer."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.helpers.tiny_models import QUIET, tiny_llama
from torch_mgda import MGDAOptimizer
from torch_mgda.held_out import held_out_loss

GOALS = {"primary": "a", "validation": "held_out"}


class Net(nn.Module):
    def __init__(self, trunk=None, checkpointed=False):
        super().__init__()
        self.trunk, self.checkpointed = trunk or nn.Linear(4, 4), checkpointed
        self.a, self.b = nn.Linear(4, 1), nn.Linear(4, 1)

    def forward(self, x):
        h = checkpoint(self.trunk, x, use_reentrant=False) if self.checkpointed else self.trunk(x)
        return {"a": (self.a(h) - 1).square().mean(), "b": (self.b(h) + 1).square().mean()}


def lightning_module(net, held_out, **hooks):
    pl = pytest.importorskip("lightning.pytorch")
    from torch_mgda.lightning import combine

    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.held_out, self.seen = net, held_out, []

        def held_out_loss(self, batch):
            self.seen.append(batch["x"].clone())
            return self.net(batch["x"])["a"]

        def training_step(self, batch):
            losses = self.net(batch["x"])
            return combine(self, losses, held_out=self.held_out, held_out_loss=self.held_out_loss)

        def configure_optimizers(self):
            return MGDAOptimizer.balanced(torch.optim.Adam(self.parameters()), **GOALS)

    return type("Hooked", (Module,), hooks)()


def fit(module, shape=(4,)):
    pl = pytest.importorskip("lightning.pytorch")
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(max_epochs=1, accelerator="cpu", enable_model_summary=False, **quiet)
    trainer.fit(module, torch.utils.data.DataLoader([{"x": x} for x in torch.randn(48, *shape)], 8))
    return trainer


@pytest.mark.parametrize("layer", [nn.Dropout(0.1), nn.BatchNorm1d(4)], ids=["dropout", "norm"])
def test_validation_with_activation_checkpointing(layer):
    net = Net(nn.Sequential(nn.Linear(4, 4), layer, nn.Tanh(), nn.Linear(4, 4)), checkpointed=True)
    assert fit(lightning_module(net, [{"x": torch.randn(8, 4)}])).global_step == 6


def test_validation_with_a_model_that_clears_a_cache_in_train():
    transformers = pytest.importorskip("transformers")

    class Trunk(nn.Module):
        def __init__(self):
            super().__init__()
            sizes = {"hidden_sizes": [8, 8, 8], "key_dim": [4, 4, 4], "depths": [1, 1, 1]}
            config = transformers.LevitConfig(image_size=32, num_attention_heads=[1, 1, 1], **sizes)
            self.levit = transformers.LevitModel(config)

        def forward(self, x):
            return self.levit(x).pooler_output[:, :4]

    module = lightning_module(Net(Trunk()), [{"x": torch.randn(8, 3, 32, 32)}])
    assert fit(module, (3, 32, 32)).global_step == 6


def test_lightning_does_not_change_the_stored_held_out_batches():
    def normalise(self, batch, dataloader_idx):  # as in the docstring of Lightning's hook
        batch["x"] = batch["x"] / 255
        return batch

    held_out = [{"x": torch.full((8, 4), 255.0)}]
    fit(module := lightning_module(Net(), held_out, on_before_batch_transfer=normalise))
    assert [x.mean().item() for x in module.seen] == [1.0] * len(module.seen)


def test_lightning_does_not_augment_the_held_out_batches():
    def augment(self, batch, dataloader_idx):  # Lightning's way to augment on the GPU
        return {"x": batch["x"] + torch.randn_like(batch["x"])} if self.trainer.training else batch

    x = torch.randn(8, 4)
    fit(module := lightning_module(Net(), [{"x": x}], on_after_batch_transfer=augment))
    assert torch.equal(module.seen[0], x)


def test_lightning_takes_the_held_out_data_of_a_second_fit():
    fit(module := lightning_module(Net(), [{"x": torch.zeros(8, 4)}]))
    module.held_out = [{"x": torch.ones(8, 4)}]  # the next fold, or the next stage
    fit(module)
    assert module.seen[-1].mean() == 1


def test_lightning_validation_with_a_torchvision_detector():
    pl, torchvision = pytest.importorskip("lightning.pytorch"), pytest.importorskip("torchvision")
    from torch_mgda.lightning import combine

    detection, backbone = torchvision.models.detection, nn.Conv2d(3, 4, 8, 8)
    backbone.out_channels = 4
    anchors = detection.rpn.AnchorGenerator(((16,),), ((1.0,),))
    target = {"boxes": torch.tensor([[2.0, 2, 20, 20]]), "labels": torch.tensor([1])}

    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = detection.FasterRCNN(backbone, 2, 32, 32, rpn_anchor_generator=anchors)

        def losses(self, batch):
            return self.net([batch["x"][0]], [target])

        def training_step(self, batch):
            def primary(batch):
                return self.losses(batch)["loss_classifier"]

            held_out = [{"x": torch.rand(1, 3, 32, 32)}]
            return combine(self, self.losses(batch), held_out=held_out, held_out_loss=primary)

        def configure_optimizers(self):
            adam = torch.optim.Adam(self.parameters())
            return MGDAOptimizer.balanced(adam, primary="loss_classifier", validation="held_out")

    assert fit(Module(), (3, 32, 32)).global_step == 6


def summing_trainer(model, folder, held_out, **options):
    transformers = pytest.importorskip("transformers")
    from torch_mgda.transformers import MGDAMixin

    class Summing(transformers.Trainer):
        def compute_loss(self, model, inputs, **_):
            losses = model(inputs["x"])
            return losses["a"] + losses["b"]

    class Balanced(MGDAMixin, Summing):
        def name_terms(self, inputs):
            return ["a", "b"]

    options = QUIET | {"remove_unused_columns": False, "learning_rate": 0.05} | options
    rows = [{"x": x} for x in torch.randn(64, 4, generator=torch.Generator().manual_seed(0))]
    arguments = transformers.TrainingArguments(str(folder), **options)
    return Balanced(model, arguments, train_dataset=rows, mgda=GOALS, held_out=held_out)


def test_trainer_resumes_the_held_out_batches_where_they_were(tmp_path):
    def draws(folder, **resuming):
        net, seen = Net(), []
        net.register_forward_pre_hook(lambda _, x: None if x[0].std() else seen.append(x[0].mean()))
        held_out = [{"x": torch.full((8, 4), float(number))} for number in range(7)]
        options = {"max_steps": 16, "save_strategy": "steps", "save_steps": 8}
        summing_trainer(net, tmp_path / folder, held_out, **options).train(**resuming)
        return [int(number) for number in seen]

    whole = draws("a")
    resumed = draws("b", resume_from_checkpoint=str(tmp_path / "a" / "checkpoint-8"))
    assert resumed == whole[4:] == [4, 5, 6, 0]


def test_trainer_validation_passes_by_a_ddp_that_is_compiled(tmp_path, monkeypatch):
    """With `torch_compile=True`, Accelerate hands the Trainer compile(DDP(model))."""
    net = Net(nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4)))
    trainer = summing_trainer(net, tmp_path, [{"x": torch.randn(8, 4)}])
    trainer.create_optimizer()
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    store = torch.distributed.HashStore()
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        ddp, calls = nn.parallel.DistributedDataParallel(net), []
        ddp.register_forward_pre_hook(lambda *_: calls.append(1))
        model = torch.compile(ddp, backend="eager")
        trainer.compute_loss(model, {"x": torch.randn(8, 4)}).backward()
        assert len(calls) == 1
    finally:
        torch.distributed.destroy_process_group()


def dpo_trainer(folder, layers=1, **options):
    """It trains on, and holds out, "a a" over "b b". It is evaluated on the opposite."""
    trl, datasets = pytest.importorskip("trl"), pytest.importorskip("datasets")
    from trl.trainer.dpo_trainer import DataCollatorForPreference

    from torch_mgda.transformers import MGDAMixin

    class Balanced(MGDAMixin, trl.DPOTrainer):
        def name_terms(self, inputs):
            return self.loss_types

    def rows(chosen, rejected):
        row = {"prompt": "c d ", "chosen": chosen, "rejected": rejected}
        return datasets.Dataset.from_list([row] * 8)

    row = {"prompt_ids": [3, 4], "chosen_ids": [1, 1, 0], "rejected_ids": [2, 2, 0]}
    options = QUIET | {"loss_type": ["sigmoid", "sft"], "learning_rate": 0.01} | options
    return Balanced(
        str(folder),
        processing_class=tiny_llama(folder, layers),
        args=trl.DPOConfig(str(folder), bf16=False, **options),
        train_dataset=rows("a a", "b b"),
        eval_dataset=rows("b b", "a a"),
        mgda={"primary": "sigmoid", "validation": "held_out"},
        held_out=[DataCollatorForPreference(pad_token_id=0)([row] * 8)],
    )


def test_trl_evaluation_metrics_leave_out_the_held_out_batches(tmp_path):
    (trainer := dpo_trainer(tmp_path, max_steps=8)).train()
    found = []
    for _ in range(2):  # of one model, on the same data
        trainer.evaluate()
        found.append(trainer.state.log_history[-1]["eval_rewards/accuracies"])
    assert found[0] == found[1]


def test_trainer_checkpoints_the_held_out_pass_too(tmp_path):
    """TRL's configurations switch activation checkpointing on by default."""
    trainer, kept = dpo_trainer(tmp_path, layers=8, max_steps=1), []
    weights = {p.untyped_storage().data_ptr() for p in trainer.model.parameters()}

    def count(tensor):
        storage = tensor.untyped_storage()
        if storage.data_ptr() not in weights:
            kept[-1][storage.data_ptr()] = storage.nbytes()
        return tensor

    hooks = torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor)
    trunk = trainer.model.model
    trunk.register_forward_pre_hook(lambda *_: kept.append({}) or hooks.__enter__())
    trunk.register_forward_hook(lambda *_: hooks.__exit__())
    trainer.train()
    training, held_out = (sum(each.values()) for each in kept)  # batches of about one size
    assert held_out < 2 * training


def test_the_pass_has_no_dropout_and_leaves_no_trace_even_under_checkpointing():
    trunk = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 4))
    net, x = Net(trunk, checkpointed=True), torch.randn(8, 4)
    expected = copy.deepcopy(net).eval()
    optimizer = MGDAOptimizer.balanced(torch.optim.Adam(net.parameters()), **GOALS)
    held_out_loss(optimizer, net, [x], lambda batch: net(batch)["a"]).backward()
    expected(x)["a"].backward()
    torch.testing.assert_close(trunk[0].weight.grad, expected.trunk[0].weight.grad)
    torch.testing.assert_close(net.state_dict(), expected.state_dict())
    assert all(module.training for module in net.modules())
