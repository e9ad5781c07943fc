/* Mixed Poisson on a DMStag, with a flux on each edge and a pressure in each cell. It prints the
   relative residual. */
#include <petscdmstag.h>
#include <petscksp.h>

static PetscErrorCode add(DM dm, Mat A, DMStagStencil row, DMStagStencil column, PetscScalar value)
{
  return DMStagMatSetValuesStencil(dm, A, 1, &row, 1, &column, &value, ADD_VALUES);
}

int main(int argc, char **argv)
{
  const DMStagStencilLocation edges[] = {DMSTAG_LEFT, DMSTAG_RIGHT, DMSTAG_DOWN, DMSTAG_UP};
  DM        dm;
  Mat       A;
  Vec       x, b, r;
  KSP       ksp;
  PetscInt  i0, j0, m, n, steps;
  PetscReal b_norm, r_norm;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(DMStagCreate2d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, 80, 80, PETSC_DECIDE,
                           PETSC_DECIDE, 0, 1, 1, DMSTAG_STENCIL_BOX, 1, NULL, NULL, &dm));
  PetscCall(DMSetUp(dm));
  PetscCall(DMCreateMatrix(dm, &A));
  PetscCall(DMStagGetCorners(dm, &i0, &j0, NULL, &m, &n, NULL, NULL, NULL, NULL));
  for (PetscInt k = 0; k < 4 * m * n; k++) {
    const DMStagStencil cell = {.loc = DMSTAG_ELEMENT, .i = i0 + k / 4 % m, .j = j0 + k / 4 / m};
    const DMStagStencil edge = {.loc = edges[k % 4], .i = cell.i, .j = cell.j};
    PetscCall(add(dm, A, edge, edge, 0.5));
    PetscCall(add(dm, A, edge, cell, k % 2 ? 1 : -1));
    PetscCall(add(dm, A, cell, edge, k % 2 ? 1 : -1));
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecSetRandom(b, NULL));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetTolerances(ksp, 1e-9, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, x));
  PetscCall(KSPGetIterationNumber(ksp, &steps));

  PetscCall(VecDuplicate(b, &r));
  PetscCall(MatResidual(A, b, x, r));
  PetscCall(VecNorm(b, NORM_2, &b_norm));
  PetscCall(VecNorm(r, NORM_2, &r_norm));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%" PetscInt_FMT " steps, residual %.2e\n", steps, (double)(r_norm / b_norm)));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&r));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscCall(DMDestroy(&dm));
  PetscCall(PetscFinalize());
  return 0;
}
