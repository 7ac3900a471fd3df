"""Eventful runs, in which `balanced` and the goals must do no harm and say nothing untrue."""

import copy
import math
import statistics

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from torch_mgda import MGDAOptimizer

pytestmark = pytest.mark.filterwarnings("always")
balanced = MGDAOptimizer.balanced
TEST_X = torch.randn(2000, 8, generator=torch.Generator().manual_seed(99))


class Net(nn.Module):
    def __init__(self, width=32, outputs=1):
        super().__init__()
        self.trunk = nn.Sequential(nn.Linear(8, width), nn.Tanh())
        self.a, self.b = nn.Linear(width, 1), nn.Linear(width, outputs)

    def forward(self, x):
        z = self.trunk(x)
        return self.a(z).squeeze(-1), self.b(z).squeeze(-1)


def truth(x):
    c = x.T
    return (c[0] + c[1]).tanh() + (c[2] - c[3]).tanh(), (c[4] + c[5]).tanh() - (c[6] + c[0]).tanh()


def pair(model, x, step=None):
    return {task: F.mse_loss(p, y) for task, p, y in zip("ab", model(x), truth(x))}


def sgd(lr):
    return lambda params: torch.optim.SGD(params, lr, momentum=0.9)


def adam(lr):
    return lambda params: torch.optim.Adam(params, lr)


def train(losses, inner, steps, wrap=None, make=Net, clip=None, decay=False):
    """On the plain sum, unless `wrap` holds the options of `balanced`."""
    torch.manual_seed(0)
    model = make()
    optimizer = inner(model.parameters())
    optimizer = optimizer if wrap is None else balanced(optimizer, **wrap)
    lr = optimizer.param_groups[0]["lr"]
    torch.manual_seed(100)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr * (1 - decay * step / steps)
        found = losses(model, torch.randn(32, 8), step)
        optimizer.zero_grad()
        (sum(found.values()) if wrap is None else optimizer.combine(found)).backward()
        if clip:
            nn.utils.clip_grad_norm_(model.parameters(), clip)
        optimizer.step()
    return model, optimizer


def errors(losses, step, *args, **options):
    """Each test loss, as it is defined at `step`: of the plain sum, and of `balanced`."""
    models = (train(losses, *args, wrap=wrap, **options)[0] for wrap in (None, {}))
    return [{task: x.item() for task, x in losses(m, TEST_X, step).items()} for m in models]


def weights_of(optimizer):
    return dict(zip(optimizer.report.tasks, optimizer.report.weights.tolist()))


def said(recwarn, *words):
    return any(word in str(warning.message) for warning in recwarn for word in words)


def pulled(micro_batches, limit=0.25, steps=700, inner=adam(0.01), divide=True, bare_step=False):
    """`main` pulls x to 1, and `d`, the mean of x squared, has a limit. Returns d at each step."""
    torch.manual_seed(0)
    x, seen = nn.Parameter(torch.zeros(10)), []
    bare = inner([x])
    optimizer = balanced(bare, limits={"d": limit})
    for step in range(steps):
        optimizer.zero_grad()
        changes = micro_batches(step)
        for change in changes:
            main = (x - 1 - 0.1 * torch.randn(10)).square().mean()
            loss = optimizer.combine(change({"main": main, "d": x.square().mean()}))
            (loss / (len(changes) if divide else 1)).backward()
        (bare if bare_step else optimizer).step()
        seen.append(x.square().mean().item())
    return seen


def policy(wrap, inner, steps, coefficient=1.0, reuse=1):
    """A bandit under GRPO's or PPO's loss. Returns the final KL and the expected reward."""
    torch.manual_seed(0)
    logits, rewards = nn.Parameter(torch.zeros(10)), torch.linspace(0, 1, 10)
    optimizer = inner([logits]) if wrap is None else balanced(inner([logits]), **wrap)
    for step in range(steps):
        log_p = logits.log_softmax(0)
        if step % reuse == 0:
            actions = torch.multinomial(log_p.exp(), 64, True)
            got, old = rewards[actions] + 0.1 * torch.randn(64), log_p[actions].detach()
            advantages = (got - got.mean()) / got.std()
        kl = (log_p.exp() * (log_p + math.log(10))).sum()
        losses = {"pg": -((log_p[actions] - old).exp() * advantages).mean(), "kl": coefficient * kl}
        optimizer.zero_grad()
        (sum(losses.values()) if wrap is None else optimizer.combine(losses)).backward()
        optimizer.step()
    return kl.item(), (log_p.exp() @ rewards).item()


def test_a_task_keeps_learning_after_its_data_changes():
    """After a lasting change of one task's targets, it is relearnt about as under the plain sum."""

    def losses(model, x, step):
        (a, b), (ya, yb) = model(x), truth(x)
        return {"a": F.mse_loss(a, ya + 1.5 * x[:, 7] * (step >= 1500)), "b": F.mse_loss(b, yb)}

    plain, ours = errors(losses, 1500, adam(0.01), 1700)
    assert ours["a"] < 5 * plain["a"]


def test_a_rare_regime_that_recurs_is_learnt():
    """A kind of batch that comes every 50 steps, with a large loss, is data and is learnt."""

    def losses(model, x, step):
        rare = step % 50 == 49
        x = torch.cat([x[:, :7], torch.full_like(x[:, :1], 6)], 1) if rare else x
        (a, b), (ya, yb) = model(x), truth(x)
        return {"a": F.mse_loss(a, ya + 8 * rare), "b": F.mse_loss(b, yb)}

    plain, ours = errors(losses, 49, sgd(0.01), 2000, decay=True)
    assert ours["a"] < 10 * plain["a"]


def test_a_trained_task_beside_a_new_head_is_not_wrecked():
    """Fine-tuning a trained model with a new head under SGD ends about where the plain sum does."""
    trained, _ = train(lambda m, x, _: {"a": pair(m, x)["a"]}, adam(0.01), 1500, decay=True)
    plain, ours = errors(pair, 0, sgd(0.1), 300, make=lambda: copy.deepcopy(trained), decay=True)
    assert sum(ours.values()) < 5 * sum(plain.values())


def test_a_limit_holds_beside_a_policy_loss():
    """A limit on the KL holds beside GRPO's loss, whose value is zero but for rounding."""
    kl, _ = policy({"limits": {"kl": 0.05}}, adam(0.02), 800)
    assert kl < 3 * 0.05


def test_micro_batches_of_one_example_give_the_large_batch():
    """64 micro-batches give the large batch's update, also if each batch has one hard example."""

    def run(parts):
        torch.manual_seed(0)
        model = Net()
        optimizer = balanced(torch.optim.SGD(model.parameters(), 0.01))
        for x in torch.randn(8, 64, 8):
            ya, yb = truth(x)
            ya[0] += 20
            optimizer.zero_grad()
            for rows in torch.arange(64).chunk(parts):
                a, b = model(x[rows])
                losses = {"a": F.mse_loss(a, ya[rows]), "b": F.mse_loss(b, yb[rows])}
                (optimizer.combine(losses) / parts).backward()
            optimizer.step()
        return model.a.weight.grad

    torch.testing.assert_close(run(64), run(1), rtol=1e-3, atol=1e-4)


def test_a_deliberate_factor_of_100_is_lowered_no_more_than_documented():
    """In 100 * L1 + GAN, where no task has a head, L1 is lowered by at most its peak over 10."""
    torch.manual_seed(0)
    maker = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 8))
    critic = nn.Sequential(nn.Linear(8, 32), nn.LeakyReLU(0.2), nn.Linear(32, 1))
    optimizer = balanced(torch.optim.Adam(maker.parameters(), 2e-3, (0.5, 0.999)))
    other, peak = torch.optim.Adam(critic.parameters(), 2e-3, (0.5, 0.999)), 0.0
    for x in torch.randn(500, 32, 8):
        real, fake = x.tanh() + 0.3 * torch.randn_like(x), maker(x)
        other.zero_grad()
        (F.softplus(critic(fake.detach())) + F.softplus(-critic(real))).mean().backward()
        other.step()
        losses = {"l1": 100 * F.l1_loss(fake, real), "gan": F.softplus(-critic(fake)).mean()}
        peak = max(peak, losses["l1"].item())
        optimizer.zero_grad()
        optimizer.combine(losses).backward(inputs=list(maker.parameters()))
        optimizer.step()
    weights = weights_of(optimizer)
    assert weights["gan"] / weights["l1"] <= 1.5 * peak / 10


def test_a_small_kl_with_a_learnt_prior_does_not_collapse_unannounced(recwarn):
    """L1 + 0.001 * KL with a learnt prior reconstructs as the sum does, or warns."""
    mix = torch.randn(4, 64, generator=torch.Generator().manual_seed(5))

    def make():
        model = nn.Module()
        model.encode = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 8))
        model.decode = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 64))
        model.prior = nn.Parameter(torch.zeros(2, 4))
        return model

    def losses(model, x, _):
        (mean, log_var), (mean0, log_var0) = model.encode(x).chunk(2, 1), model.prior
        code = mean + (log_var / 2).exp() * torch.randn_like(mean)
        kl = ((mean - mean0) ** 2 + log_var.exp()) / log_var0.exp() - log_var + log_var0 - 1
        image = F.l1_loss(model.decode(code), x[:, :4] @ mix)
        return {"image": image, "kl": 0.001 * kl.sum(1).mean() / 2}

    plain, ours = errors(losses, 0, adam(0.01), 600, make=make)
    assert ours["image"] < 2 * plain["image"] or said(recwarn, "'kl'")


def test_an_outlier_in_the_first_batch_is_forgotten():
    """One bad first batch, under clipped SGD, does not hold its task back for the whole run."""

    def losses(model, x, step):
        (a, b), (ya, yb) = model(x), truth(x)
        return {"a": F.mse_loss(a, ya * (60 if step == 0 else 1)), "b": F.mse_loss(b, yb)}

    plain, ours = errors(losses, 1, sgd(0.03), 300, clip=1.0)
    assert ours["a"] < 5 * plain["a"]


def test_a_placeholder_of_zero_does_not_switch_the_repair_off():
    """A task in small units is repaired, also if 0.0 stood for it in the first step."""

    def losses(model, x, step):
        found = pair(model, x)
        return {"a": found["a"], "b": 1e-3 * found["b"] if step else 0.0}

    model, _ = train(losses, adam(0.01), 400, wrap={})
    assert pair(model, TEST_X)["b"] < 0.01  # 3e-5 if the key is left out; 0.1 under the plain sum


def test_a_fixed_penalty_on_all_parameters_does_not_switch_the_repair_off():
    """A task in small units is repaired, also beside a tiny fixed L2 term on all parameters."""

    def losses(model, x, _):
        found, l2 = pair(model, x), sum(p.square().sum() for p in model.parameters())
        return {"a": found["a"], "b": 1e-3 * found["b"], "l2": 1e-9 * l2}

    model, _ = train(losses, adam(0.01), 400, wrap={"fixed": ["l2"]})
    assert pair(model, TEST_X)["b"] < 0.01  # 1e-5 without the term; 0.1 under the plain sum


def test_a_limited_loss_that_a_micro_batch_lacks_is_not_a_zero():
    """A limit holds for a loss that only one of four micro-batches has, whose key is left out."""
    seen = pulled(lambda _: [dict] + 3 * [lambda losses: {"main": losses["main"]}])
    assert statistics.fmean(seen[-100:]) < 1.3 * 0.25


def test_a_limit_keeps_its_units_under_undivided_accumulation():
    """A limit is in the units of the loss as passed, also if micro-batches are simply added."""
    seen = pulled(lambda _: 4 * [dict], divide=False)
    assert statistics.fmean(seen[-100:]) == pytest.approx(0.25, rel=0.3)


def test_a_limit_out_of_reach_does_not_blow_sgd_up():
    """A limit that is too tight for SGD's rate leaves the loss no higher than no limit would."""
    seen = pulled(lambda _: [dict], limit=1e-3, inner=lambda params: torch.optim.SGD(params, 0.5))
    assert max(seen) < 10  # without a limit it goes to 1


def test_a_new_primary_task_leads_after_a_resume():
    """Goals may change freely on a resume: the new primary task does not keep a helper's 0.001."""
    model, first = train(pair, adam(0.01), 600, wrap={"primary": "a"})
    optimizer = balanced(torch.optim.Adam(model.parameters(), 0.01), primary="b")
    optimizer.load_state_dict(first.state_dict())
    for x in torch.randn(10, 32, 8):
        optimizer.zero_grad()
        optimizer.combine(pair(model, x)).backward()
        optimizer.step()
    weights = weights_of(optimizer)
    assert weights["b"] > 0.1 * weights["a"]


def test_primary_drops_a_harmful_helper_that_takes_turns_or_says_that_it_cannot(recwarn):
    """Where tasks take turns, `primary` protects its task, or warns that it has no effect."""

    def losses(model, x, step):
        name, sign = ("helper", -1) if step % 2 else ("main", 1)
        return {name: F.mse_loss(model(x)[0], sign * truth(x)[0])}

    model, _ = train(losses, adam(0.01), 400, wrap={"primary": "main"})
    assert pair(model, TEST_X)["a"] < 0.05 or said(recwarn, "primary")


def test_stepping_the_bare_optimizer_does_not_void_a_limit_unannounced(recwarn):
    """If step() is called on the optimizer inside, the limit holds all the same, or it warns."""
    seen = pulled(lambda _: [dict], steps=600, bare_step=True)
    assert statistics.fmean(seen[-100:]) < 1.3 * 0.25 or said(recwarn, "step")


def test_a_limit_that_is_then_met_is_not_called_out_of_reach(recwarn):
    """A limit that the run goes on to meet gets no warning that it cannot be met."""
    model, _ = train(pair, sgd(0.1), 1000, wrap={"limits": {"b": 1e-3}})
    assert pair(model, TEST_X)["b"] < 1.3e-3
    assert not said(recwarn, "cannot be met")


def test_the_advice_is_not_swayed_by_one_outlier():
    """One bad label does not make the summary call two losses of equal scale far apart."""

    def losses(model, x, step):
        (a, b), (ya, yb) = model(x), truth(x)
        ya[0] = 9999.0 if step == 0 else ya[0]
        return {"a": F.mse_loss(a, ya), "b": F.mse_loss(b, yb)}

    _, optimizer = train(losses, adam(0.01), 400, wrap={"within": 1}, clip=1.0)
    assert "outweighs" not in optimizer.summary().advice


def test_a_fixed_term_keeps_its_coefficient_beside_a_task_of_low_priority():
    """A fixed term weighs about the same whether another task's priority is 0 or next to 0."""

    def relative_weight(priority):
        def losses(model, x, _):
            return pair(model, x) | {"l2": 1e-3 * model.trunk[0].weight.square().sum()}

        goals = {"fixed": ["l2"], "priority": {"b": priority}}
        weights = weights_of(train(losses, sgd(0.03), 30, wrap=goals)[1])
        return weights["l2"] / weights["a"]

    assert relative_weight(1e-4) > relative_weight(0) / 2


def test_a_hook_that_logs_gradients_survives_the_32nd_task():
    """With mode="auto", a hook that keeps an activation's gradient gets a usable tensor."""
    torch.manual_seed(0)
    trunk, out, norms = nn.Linear(8, 8), nn.Linear(8, 32), []
    optimizer = balanced(torch.optim.SGD([*trunk.parameters(), *out.parameters()], 0.01))
    hidden = trunk(torch.randn(16, 8))
    hidden.register_hook(lambda grad: norms.append(grad.norm()))
    try:
        optimizer.combine(out(hidden).square().mean(0)).backward()
    except RuntimeError as refusal:
        assert "mode='exact'" in str(refusal)
    else:
        assert torch.stack(norms).sum() > 0


def test_a_hook_that_clips_gives_the_weighted_sums_gradient_or_a_warning(recwarn):
    """With a clipping hook on an activation, a measuring step is the weighted sum, or it warns."""
    torch.manual_seed(0)
    model, x = Net(), torch.randn(16, 8)

    def losses():
        z = model.trunk(x)
        z.register_hook(lambda grad: grad.clamp(-0.01, 0.01))
        return torch.stack([(head(z) - 1).square().mean() for head in (model.a, model.b)])

    optimizer, weight = balanced(torch.optim.SGD(model.parameters(), 0.01)), model.trunk[0].weight
    optimizer.combine(losses()).backward()
    (wanted,) = torch.autograd.grad(losses() @ optimizer.report.weights.float(), weight)
    assert (weight.grad - wanted).norm() < 0.01 * wanted.norm() or said(recwarn, "linear", "hook")


def test_a_checkpoint_with_impossible_numbers_is_refused():
    """A checkpoint whose numbers have lost their sign is refused, or else training goes on."""

    def negated(value):
        if isinstance(value, dict):
            return {key: negated(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(negated, value))
        return -value if type(value) is float else value

    model, optimizer = train(pair, adam(0.01), 30, wrap={})
    state = copy.deepcopy(optimizer.state_dict())
    state["mgda"] = negated(state["mgda"])
    try:
        optimizer.load_state_dict(state)
    except ValueError as refusal:
        assert "damaged" in str(refusal)
    for x in torch.randn(40, 32, 8):
        optimizer.zero_grad()
        optimizer.combine(pair(model, x)).backward()
        optimizer.step()
