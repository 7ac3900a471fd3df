"""The rule of `MGDAOptimizer.physics_informed`."""

from .rule import PhysicsInformed

__all__ = ["PhysicsInformed"]
