"""`terms` on losses as people write them."""

import statistics

import pytest
import torch
from torch import nn

from tests.helpers.reported import backward
from torch_mgda import MGDAOptimizer, record_terms, terms


def test_a_per_token_kl_is_refused_with_a_remedy_that_i_have_not_applied():
    """The form of TRL's GRPO loss. Under MGDAMixin the user gets this same message."""
    torch.manual_seed(0)
    logp = torch.randn(2, 3, requires_grad=True)
    with record_terms():
        loss = (-logp + 0.04 * logp.square()).mean()
    with pytest.raises(ValueError, match=r"record_terms\(elementwise=True\)"):
        terms(loss, ["policy", "kl"])


def test_terms_leaves_a_constant_with_the_terms_that_it_was_added_to():
    """bn-vae 4: the constant inside a KL must stay in the KL, or its limit means something else."""
    torch.manual_seed(0)
    encoder, decoder = nn.Linear(4, 8), nn.Linear(4, 4)
    adam = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], lr=0.02)
    optimizer, seen = MGDAOptimizer.balanced(adam, limits={"kl": 1.0}), []
    for x in torch.randn(500, 256, 4):
        with record_terms():
            centre, spread = encoder(x).chunk(2, dim=1)
            code = centre + (spread / 2).exp() * torch.randn_like(centre)
            image = (decoder(code) - x).square().sum(1).mean()
            parts = [part.sum(1).mean() for part in (centre.square(), spread.exp(), spread)]
            kl = 0.5 * (parts[0] + parts[1] - parts[2] - 4)
            loss = image + kl
        named = terms(loss, ["image", "kl", "kl", "kl"])
        backward(optimizer, named)
        optimizer.step()
        seen.append(kl.item())
    assert statistics.mean(seen[-100:]) == pytest.approx(1.0, rel=0.2)


def test_the_record_does_not_change_a_frozen_encoders_output():
    torch.manual_seed(0)
    layer = nn.TransformerEncoderLayer(8, 2, 8, batch_first=True)
    teacher, x = nn.TransformerEncoder(layer, 1).eval(), torch.randn(2, 4, 8)
    padding = torch.arange(4) >= torch.tensor([[4], [2]])
    with torch.no_grad():
        expected = teacher(x, src_key_padding_mask=padding)
    with record_terms(), torch.no_grad():
        torch.testing.assert_close(teacher(x, src_key_padding_mask=padding), expected)
