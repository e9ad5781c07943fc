/* Symmetric Gauss-Seidel as a Smoother. */

/* s = U x, and G x is left in `far` as well as added to s. */
static TARGET int NAME(upper_product)(const Matrix *A, const scalar *x, scalar *s) {
  const NAME(Pass) pass = {.out = s, .p = x, .chain = A->own.chain};
  return NAME(product)(ABOVE, A, x, &pass, 1, NULL, NULL);
}

/* x += (I + U)^-1 (I + L)^-1 (r - A x), in three passes over a triangle. It leaves s = x + U x.
   `from_zero` overwrites x, and saves a pass and its messages. */
TARGET int NAME(smooth)(const GaussSeidel *gs, int64_t from_zero, const scalar *r, scalar *x, scalar *s) {
  const Matrix *A = gs->upper;
  const NAME(Pass) forward = {x, s, r, .diagonal = gs->excess, .chain = gs->lower.chain};
  const NAME(Pass) backward = {x, s, .chain = A->own.chain};
  if (from_zero) memset(x, 0, A->length * sizeof *x), memset(s, 0, A->length * sizeof *s);
  else if (NAME(upper_product)(A, x, s)) return 1;
  NAME(sweep)(FORWARD, &gs->lower, x, &forward, -1, NULL, NULL);
  for (int64_t i = 0; i < A->borders && !from_zero; i++) s[A->border_at[i]] -= ((const scalar *)A->far)[i];
  NAME(sweep)(BACKWARD, &A->own, x, &backward, -1, NULL, NULL);
  return 0;
}

/* From s = x + U x to s = A x, in one pass over the other triangle. */
TARGET int NAME(finish_product)(const GaussSeidel *gs, const scalar *x, scalar *s) {
  Matrix A = *gs->upper;
  A.own = gs->lower;
  const NAME(Pass) pass = {.out = s, .p = x, .diagonal = gs->excess, .chain = A.own.chain};
  return NAME(product)(BELOW, &A, x, &pass, 1, NULL, NULL);
}

/* Sets `excess` so that each row has its exact sum. Rounding to single precision would otherwise
   swamp the energy of a nearly constant x, wherever conductivity is high. x and w are scratch,
   and the inbox must hold ones, so that no message is needed. */
TARGET int NAME(match_sums)(const GaussSeidel *gs, const int32_t *row_at, const scalar *sums,
                            const scalar *pivots, scalar *x, scalar *w) {
  Matrix silent = *gs->upper;
  const Matrix *A = &silent;
  const GaussSeidel local = {A, gs->lower, gs->excess};
  silent.halo.routes = NULL;
  stored *excess = gs->excess;
  for (int64_t i = 0; i < A->length; i++) x[i] = row_at[i] >= 0, excess[i] = 0;
  if (NAME(upper_product)(A, x, w)) return 1;
  for (int64_t i = 0; i < A->borders; i++) w[A->border_at[i]] -= ((const scalar *)A->far)[i];
  if (NAME(finish_product)(&local, x, w)) return 1;
  for (int64_t i = 0; i < A->length; i++) excess[i] = row_at[i] < 0 ? 0 : sums[row_at[i]] / pivots[i] - w[i] - 1;
  return 0;
}
