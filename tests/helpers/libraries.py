"""What the tests on other libraries share."""

import sys

import torch
from torch import nn

LOOPBACK = "lo" if sys.platform == "linux" else "lo0"


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.trunk = nn.Sequential(nn.Linear(4, 8), nn.Tanh())
        self.heads = nn.ModuleDict({name: nn.Linear(8, 1) for name in "ab"})

    def forward(self, x, tasks="ab"):
        z = self.trunk(x)
        targets = {"a": x[:, :1], "b": x[:, 1:2] * x[:, 2:3]}
        return {t: (self.heads[t](z) - targets[t]).square().mean() for t in tasks}


def batch(seed, rows=8):
    return torch.randn(rows, 4, generator=torch.Generator().manual_seed(seed))


WORDS = ["<end>", *"abcdefghijk"]


SIZES = {
    "vocab_size": len(WORDS),
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_hidden_layers": 1,
}


SIZES |= {"num_attention_heads": 2, "num_key_value_heads": 2}


def arguments(kind, folder, **options):
    quiet = {
        "report_to": [],
        "save_strategy": "no",
        "disable_tqdm": True,
        "use_cpu": True,
        "bf16": False,
    }
    return kind(output_dir=str(folder), **quiet | options)


def with_mixin(base, names):
    from torch_mgda.transformers import MGDAMixin

    return type("Balanced", (MGDAMixin, base), {"name_terms": lambda self, inputs: names})


def policy_loss(policy, x, actions, advantages):
    """PPO's and GRPO's surrogate on fresh samples: the ratio is one, and only its slope counts."""
    chosen = policy(x).log_softmax(1).gather(1, actions[:, None])[:, 0]
    return -((chosen - chosen.detach()).exp() * advantages).mean()


def rollouts(policy, x):
    actions = torch.multinomial(policy(x).softmax(1), 1)[:, 0]
    rewards = (actions == (x[:, 0] > 0)).float() + 0.1 * torch.randn(len(x))
    return actions, (rewards - rewards.mean()) / rewards.std()
