"""The method of Güttel and Pearson: outer loops, inner solvers, bases and their small problems."""
