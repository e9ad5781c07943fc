"""SNES ex30's Newton step for mantle flow and heat at a subduction zone, on a staggered grid."""

from saving import arguments, save
from tutorials import last_system, newton

size, folder = arguments()
options = f"-ni {size} -ivisc 0 {newton(2)}"
save(folder, *last_system("snes/tutorials/ex30.c", options))
