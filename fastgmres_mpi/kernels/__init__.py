"""The passes over memory, in C, with NumPy twins for machines without a compiler."""

from .native import compiled, describe

__all__ = ["compiled", "describe"]
