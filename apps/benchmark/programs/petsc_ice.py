"""SNES ex48's third Newton step: hydrostatic ice that slides on a patchy bed, 80 km wide."""

from saving import arguments, save
from tutorials import last_system, newton

size, folder = arguments()
layers = max(int(size) // 4, 3)
options = f"-M {size} -P {layers} -thi_hom C -thi_L 80e3 -thi_mat_type aij {newton(3)}"
save(folder, *last_system("snes/tutorials/ex48.c", options))
