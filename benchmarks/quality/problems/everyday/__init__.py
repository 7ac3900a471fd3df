"""Loss dicts as people really have them: in sensible units, with tuned coefficients."""

from collections.abc import Callable

from ..base import Folders
from .adaptive import Gan, Grpo, Ppo
from .base import Everyday
from .further import Bandit, Detection, Experts
from .molecules import Ethanol, Tox21
from .regularised import Regularised
from .speech import Speech
from .synthetic import Synthetic
from .text import Tagger, hwu64, snips, treebank

EVERYDAY: dict[str, Callable[[Folders], Everyday]] = {
    "Snips": lambda f: Tagger(snips(f.tables), steps=800),
    "HWU64": lambda f: Tagger(hwu64(f.field), steps=600),
    "UD": lambda f: Tagger(treebank(f.field), steps=600),
    "ethanol": lambda f: Ethanol(f.field),
    "Tox21": lambda f: Tox21(f.field),
    "speech": lambda f: Speech(f.field),
    "memorised": lambda f: Synthetic("memorised"),
    "easy copy": lambda f: Synthetic("copy"),
    "constant": lambda f: Synthetic("constant"),
    "KL": lambda f: Regularised(f.mnist, "kl"),
    "activity": lambda f: Regularised(f.mnist, "activity"),
    "smooth": lambda f: Regularised(f.mnist, "smooth"),
    "PPO": lambda f: Ppo(f.mnist),
    "GRPO": lambda f: Grpo(f.mnist),
    "GAN": lambda f: Gan(f.mnist),
}
# Nothing was chosen on these.
FURTHER: dict[str, Callable[[Folders], Everyday]] = {
    "detection": lambda f: Detection(f.mnist),
    "bandit": lambda f: Bandit(f.mnist),
    "experts": lambda f: Experts(f.tables),
}
