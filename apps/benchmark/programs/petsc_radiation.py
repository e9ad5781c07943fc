"""SNES ex18's fourth Newton step: radiative diffusion, whose conductivity is T^2.5."""

from saving import arguments, save
from tutorials import last_system, newton

size, folder = arguments()
options = f"-da_grid_x {size} -da_grid_y {size} -tleft 1 -tright 0.1 {newton(4)}"
save(folder, *last_system("snes/tutorials/ex18.c", options))
