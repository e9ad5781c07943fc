"""SNES ex19's third Newton step: a cavity in velocity and vorticity, with a lid and buoyancy."""

from saving import arguments, save
from tutorials import last_system, newton

size, folder = arguments()
options = f"-da_grid_x {size} -da_grid_y {size} -lidvelocity 100 -grashof 1e4 {newton(3)}"
save(folder, *last_system("snes/tutorials/ex19.c", options))
