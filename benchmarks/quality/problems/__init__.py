"""The problems, by name. Each entry builds a new network on data that is read once."""

from collections.abc import Callable

from .base import Folders, Problem, WithReferences
from .everyday import EVERYDAY, FURTHER
from .images import digits, fashion
from .physics import Burgers, Poisson
from .supervised import with_lenet, with_mlp
from .tables import diamonds, qm9, sarcos
from .wide import Wide

OUT_OF_SCALE: dict[str, Callable[[Folders], WithReferences]] = {
    "QM9": lambda f: with_mlp(qm9(f.tables, raw=False)),
    "QM9 raw": lambda f: with_mlp(qm9(f.tables, raw=True)),
    "SARCOS": lambda f: with_mlp(sarcos(f.tables, raw=False)),
    "SARCOS raw": lambda f: with_mlp(sarcos(f.tables, raw=True)),
    "diamonds": lambda f: with_mlp(diamonds(f.tables, raw=False)),
    "diamonds raw": lambda f: with_mlp(diamonds(f.tables, raw=True)),
    "digits": lambda f: with_mlp(digits(f.mnist, "plain", small=True)),
    "loud": lambda f: with_mlp(digits(f.mnist, "loud", small=True)),
    "easy": lambda f: with_mlp(digits(f.mnist, "easy", small=True)),
    "pixels": lambda f: with_mlp(digits(f.mnist, "pixels", small=True)),
    "Poisson": lambda f: Poisson(),
    "Burgers": lambda f: Burgers(),
    "LeNet digits": lambda f: with_lenet(digits(f.mnist, "plain", small=False)),
    "LeNet loud": lambda f: with_lenet(digits(f.mnist, "loud", small=False)),
    "LeNet easy": lambda f: with_lenet(digits(f.mnist, "easy", small=False)),
    "LeNet pixels": lambda f: with_lenet(digits(f.mnist, "pixels", small=False)),
    "Fashion": lambda f: with_lenet(fashion(f.fashion), steps=400),
    "Gaussian": lambda f: with_mlp(diamonds(f.tables, raw=False, gaussian=True)),
}
PROBLEMS: dict[str, Callable[[Folders], Problem]] = OUT_OF_SCALE | EVERYDAY | FURTHER
PROBLEMS["256 outputs"] = lambda f: Wide()
