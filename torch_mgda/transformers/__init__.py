"""Hugging Face's `Trainer` and its subclasses, for several losses."""

from ..support.extras import needs_extra

with needs_extra("transformers"):
    from .mixin import MGDAMixin
    from .trainer import MGDATrainer

__all__ = ["MGDAMixin", "MGDATrainer"]
