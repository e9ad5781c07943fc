"""A released import path."""

from ..native.qr import GrowingQR

__all__ = ["GrowingQR"]
