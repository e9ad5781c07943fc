"""Systems from many fields of physics, each in the numbering and the units of its trade."""

from collections.abc import Callable

from ..system import System
from . import compressible, continua, incompressible, networks, particles

SYSTEMS: dict[str, Callable[[int], System]] = {
    "euler2d": compressible.euler2d,
    "euler3d": compressible.euler3d,
    "simple3d": incompressible.simple3d,
    "coupledfv": incompressible.coupledfv,
    "circuit": networks.circuit,
    "powerflow": networks.powerflow,
    "contact": continua.contact,
    "boussinesq3d": continua.boussinesq3d,
    "mhd2d": particles.mhd2d,
    "potential3d": particles.potential3d,
    "driftdiffusion": particles.driftdiffusion,
}
