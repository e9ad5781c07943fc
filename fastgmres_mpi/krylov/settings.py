"""The method's parameters, with every default already resolved."""

from dataclasses import dataclass

# Each rank holds the inner solve's small matrices whole.
MOST_STEPS = 4000


@dataclass(frozen=True)
class Settings:
    outer: str
    inner: str
    basis: str
    kmax: int
    sketch_size: int
    cond_limit: float
    truncation: int
    batch: int | None
    """None adapts."""
    seed: int
    pack: bool
    products: str
    max_vectors: int
    recycle: bool
    nest: int
    """FGMRES loops, each but the first the inner solver of the one before."""
