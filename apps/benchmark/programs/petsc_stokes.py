"""KSP ex43: stabilised Q1-Q1 Stokes flow round a sinking disc, 10,000 times more viscous.

All walls slip, so the constant pressure is a null vector. The system is consistent.
"""

from saving import arguments, save
from tutorials import last_system

size, folder = arguments()
model = f"-mx {size} -my {size} -c_str 2 -sinker_eta0 1 -sinker_eta1 1e4 -sinker_r 0.15"
# The tutorial's own solution is not needed.
options = f"{model} -stokes_ksp_type preonly -stokes_pc_type none"
save(folder, *last_system("ksp/ksp/tutorials/ex43.c", options, prefix="stokes_"))
