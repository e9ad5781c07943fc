/* The multilevel cycle. On a level with a smoother, residuals are held divided by E. */

#ifndef CYCLE
#define CYCLE
enum { FLEXIBLE = 1, SYMMETRIC = 2 }; /* the bits of a `style` */
#endif

static TARGET int NAME(visit)(const Level *level, int style);

/* s = U x, and G x is left in `far` as well as added to s. */
static TARGET int NAME(upper_product)(const Matrix *A, const scalar *x, scalar *s) {
  const NAME(Pass) pass = {.out = s, .p = x, .chain = A->own.chain};
  return NAME(product)(ABOVE, A, x, &pass, 1, NULL, NULL);
}

/* x += (I + U)^-1 (I + L)^-1 (r - A x), in three passes over a triangle. It leaves s = x + U x. */
static TARGET int NAME(smooth)(const Level *level, const scalar *r, scalar *x, scalar *s) {
  const Matrix *A = level->matrix;
  const NAME(Pass) forward = {x, s, r, .diagonal = level->excess, .chain = level->lower.chain};
  const NAME(Pass) backward = {x, s, .chain = A->own.chain};
  if (NAME(upper_product)(A, x, s)) return 1;
  NAME(sweep)(FORWARD, &level->lower, x, &forward, -1, NULL, NULL);
  for (int64_t i = 0; i < A->borders; i++) s[A->border_at[i]] -= ((const scalar *)A->far)[i];
  NAME(sweep)(BACKWARD, &A->own, x, &backward, -1, NULL, NULL);
  return 0;
}

/* From s = x + U x to s = A x, in one pass over the other triangle. */
static TARGET int NAME(complete_product)(const Level *level, const scalar *x, scalar *s) {
  Matrix A = *level->matrix;
  A.own = level->lower;
  const NAME(Pass) pass = {.out = s, .p = x, .diagonal = level->excess, .chain = A.own.chain};
  return NAME(product)(BELOW, &A, x, &pass, 1, NULL, NULL);
}

/* The next level's r = P^H E r. Rows without an aggregate go to place -1. */
static TARGET void NAME(descend)(const Level *level, const scalar *r) {
  const Level *next = level->next;
  const int32_t *at = level->coarse_at;
  const stored *weights = level->weights;
  const scalar *E = level->pivots;
  scalar *coarse = next->r;
  memset(coarse, 0, next->extent * sizeof(scalar));
  if (!weights)
    for (int64_t i = 0; i < level->length; i++) coarse[at[i]] += E[i] * r[i];
  else
    for (int64_t i = 0, e = 0; i < level->length; i++)
      for (int64_t c = 0; c < level->width; c++, e++) coarse[at[e]] += CONJ(weights[e]) * (E[i] * r[i]);
  coarse[-1] = 0;
}

/* x = P times the next level's x, which is added to x if `keep`. */
static TARGET void NAME(ascend)(const Level *level, int keep, scalar *x) {
  const int32_t *at = level->coarse_at;
  const stored *weights = level->weights;
  const scalar *coarse = ((const Level *)level->next)->x;
  for (int64_t i = 0, e = 0; i < level->length; i++) {
    scalar sum = keep ? x[i] : 0;
    if (!weights) sum += coarse[at[i]];
    else for (int64_t c = 0; c < level->width; c++, e++) sum += weights[e] * coarse[at[e]];
    x[i] = sum;
  }
}

/* out = a x + b y */
static TARGET void NAME(blend)(int64_t n, scalar a, const scalar *x, scalar b, const scalar *y, scalar *out) {
  const vec first = spread(a), second = spread(b);
  for (int64_t e = 0; e < n; e += LANES) AT(out + e) = plus(times(first, AT(x + e)), second, AT(y + e));
}

/* A coarse correction, then one smoothing; a symmetric cycle smooths before it too. */
static TARGET int NAME(cycle)(const Level *level, int style, scalar *x, scalar *s) {
  const scalar *r = level->r;
  const int smooths_first = style & SYMMETRIC || !level->next;
  if (smooths_first) {
    memset(x, 0, level->length * sizeof(scalar));
    if (NAME(smooth)(level, r, x, s)) return 1;
    if (!level->next) return 0;
    if (NAME(complete_product)(level, x, s)) return 1;
    NAME(blend)(level->length, 1, r, -1, s, s);
  }
  NAME(descend)(level, smooths_first ? s : r);
  if (NAME(visit)(level->next, style)) return 1;
  NAME(ascend)(level, smooths_first, x);
  return NAME(smooth)(level, r, x, s);
}

/* g = [x z]^H |E| [w t r], by rows, in one reduction. |E| puts every row's sign right. */
static TARGET int NAME(gram)(const Level *level, wide *g) {
  const scalar *left[2] = {level->x, level->z}, *right[3] = {level->w, level->t, level->r}, *E = level->pivots;
  vec sums[6] = {0};
  for (int64_t e = 0; e < level->length; e += LANES) {
    const vec size = (vec)((mask)AT(E + e) & INT64_MAX);
    vec weight = size;
    UNROLLED for (int l = 0; COMPLEX && l < REALS; l++) weight[l] += size[l ^ 1];
    UNROLLED for (int i = 0; i < 6; i++)
      sums[i] = plus(sums[i], weight * conjugate(AT(left[i / 3] + e)), AT(right[i % 3] + e));
  }
  wide local[6] = {0};
  for (int i = 0; i < 6; i++) {
    scalar lanes[LANES];
    AT(lanes) = sums[i];
    for (int l = 0; l < LANES; l++) local[i] += lanes[l];
  }
  return add_up(&level->sum, local, g, 6 * (1 + COMPLEX));
}

/* One cycle, after which w = A x and r is what is left. */
TARGET int NAME(relax)(const Level *level, int64_t style) {
  if (NAME(cycle)(level, style, level->x, level->w) || NAME(complete_product)(level, level->x, level->w)) return 1;
  NAME(blend)(level->length, 1, level->r, -1, level->w, level->r);
  return 0;
}

/* Two cycles. Notay's K-cycle combines them so that the residual is orthogonal to both. */
static TARGET int NAME(two_steps)(const Level *level, int style) {
  scalar *x = level->x, *z = level->z, *t = level->t;
  wide first = 1, second = level->weight, g[6];
  if (NAME(relax)(level, style) || NAME(cycle)(level, style, z, t)) return 1;
  if (style & FLEXIBLE) {
    if (NAME(complete_product)(level, z, t) || NAME(gram)(level, g)) return 1;
    const wide multiplier = g[0] != 0 ? g[3] / g[0] : 0, pivot = g[4] - multiplier * g[1];
    second = cabs(pivot) > 1e-6 * cabs(g[4]) ? (g[5] - multiplier * g[2]) / pivot : 0; /* or z is along x */
    if (g[0] != 0) first += (g[2] - g[1] * second) / g[0];
  }
  NAME(blend)(level->length, first, x, second, z, x);
  return 0;
}

static TARGET void NAME(solve_densely)(const Level *level) {
  const scalar *row = level->inverse, *r = level->r;
  for (int64_t i = 0; i < level->length; i++, row += level->length) {
    scalar sums[RUN] = {0}, sum = 0;
    for (int64_t j = 0; j < level->length; j += RUN)
      for (int l = 0; l < RUN; l++) sums[l] += row[j + l] * r[j + l];
    for (int l = 0; l < RUN; l++) sum += sums[l];
    ((scalar *)level->x)[i] = sum;
  }
}

/* From a coarse level's r to its x. A rank that has handed its rows over only sends and waits. */
static TARGET int NAME(visit)(const Level *level, int style) {
  scalar *r = level->r, *x = level->x, *parcels = level->parcels;
  if (post(&level->arrive) || await(&level->arrive)) return 1;
  for (int64_t i = 0; i < level->guests; i++) r[level->guest_at[i]] += parcels[i];
  if (level->inverse) NAME(solve_densely)(level);
  if (level->matrix) {
    for (int64_t i = 0; i < level->length; i++) r[i] /= ((const scalar *)level->pivots)[i];
    if (level->steps == 2 ? NAME(two_steps)(level, style) : NAME(cycle)(level, style, x, level->w)) return 1;
  }
  for (int64_t i = 0; i < level->guests; i++) parcels[i] = x[level->guest_at[i]];
  return post(&level->leave) || await(&level->leave);
}

static TARGET void NAME(enter)(const Level *level, const scalar *v) {
  const scalar *E = level->pivots;
  for (int64_t i = 0; i < level->length; i++)
    ((scalar *)level->r)[i] = level->row_at[i] < 0 ? 0 : v[level->row_at[i]] / E[i];
}

/* z = M^-1 v, for the finest level's `n` rows. */
TARGET int NAME(apply_levels)(const Level *top, int64_t style, int64_t n, const int32_t *place,
                              const scalar *v, scalar *z) {
  NAME(enter)(top, v);
  if (NAME(cycle)(top, style, top->x, top->w)) return 1;
  for (int64_t i = 0; i < n; i++) z[i] = ((const scalar *)top->x)[place[i]];
  return 0;
}

/* Sets `excess` so that each row has its exact sum. Rounding to single
   precision would otherwise swamp the energy of a nearly constant x, wherever conductivity is high. */
TARGET int NAME(match_sums)(const Level *level, const scalar *sums) {
  const Matrix *A = level->matrix;
  scalar *r = level->r, *x = level->x, *w = level->w;
  memset(level->excess, 0, level->length * sizeof(stored));
  for (int64_t i = 0; i < level->length; i++) x[i] = level->row_at[i] >= 0;
  if (NAME(upper_product)(A, x, w)) return 1;
  for (int64_t i = 0; i < A->borders; i++) w[A->border_at[i]] -= ((const scalar *)A->far)[i];
  if (NAME(complete_product)(level, x, w)) return 1;
  NAME(enter)(level, sums);
  for (int64_t i = 0; i < level->length; i++) ((stored *)level->excess)[i] = r[i] - w[i] - x[i];
  return 0;
}
