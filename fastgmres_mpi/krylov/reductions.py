"""A released import path."""

from ..machine.reductions import Reducer

__all__ = ["Reducer"]
