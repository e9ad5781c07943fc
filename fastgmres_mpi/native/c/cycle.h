/* The multigrid cycle. On a level with a smoother, residuals are held divided by E.
   In the transposed cycle, corrections are held multiplied by E instead. */

#ifndef CYCLE
#define CYCLE
enum { TRANSPOSED = 1, FLEXIBLE = 2, SYMMETRIC = 4 }; /* the bits of a `style` */
#define SMOOTHER(method, ...) level->smoothers[style & TRANSPOSED].method(level->smoothers[style & TRANSPOSED].context, __VA_ARGS__)
#define SCALES(level) (level)->smoothers[0].scales
#endif

static TARGET int NAME(visit)(const Level *level, int style);

/* The next level's r = P^H E r, or P^T r. */
INLINE void NAME(restrict)(const Level *level, int transposed, const scalar *r) {
  const Level *next = level->next;
  const int32_t *starts = level->P.starts, *at = level->P.places;
  const stored *weights = level->P.weights;
  const scalar *E = SCALES(level);
  scalar *coarse = next->r;
  memset(coarse, 0, next->extent * sizeof(scalar));
  for (int64_t i = 0; i < level->length; i++) {
    const scalar value = transposed ? r[i] : E[i] * r[i];
    if (!starts) coarse[at[i]] += value;
    else for (int32_t e = starts[i]; e < starts[i + 1]; e++) coarse[at[e]] += (transposed ? weights[e] : CONJ(weights[e])) * value;
  }
  coarse[-1] = 0;
}

/* x = P, or E conj(P), times the next level's x. That is added to x if `keep`. */
INLINE void NAME(prolong)(const Level *level, int transposed, int keep, scalar *x) {
  const int32_t *starts = level->P.starts, *at = level->P.places;
  const stored *weights = level->P.weights;
  const scalar *coarse = ((const Level *)level->next)->x, *E = SCALES(level);
  for (int64_t i = 0; i < level->length; i++) {
    scalar sum = 0;
    if (!starts) sum = coarse[at[i]];
    else for (int32_t e = starts[i]; e < starts[i + 1]; e++) sum += (transposed ? CONJ(weights[e]) : weights[e]) * coarse[at[e]];
    if (transposed) sum *= E[i];
    x[i] = keep ? x[i] + sum : sum;
  }
}

/* out = a x + b y */
static TARGET void NAME(blend)(int64_t n, scalar a, const scalar *x, scalar b, const scalar *y, scalar *out) {
  const vec first = spread(a), second = spread(b);
  for (int64_t e = 0; e < n; e += LANES) AT(out + e) = plus(times(first, AT(x + e)), second, AT(y + e));
}

/* A cycle that smooths once does so last. So its exact transpose, which a linear one is, does so first. */
static int NAME(smooths_last)(const Level *level, int style) {
  return style != TRANSPOSED || !level->next || level->smooths_first;
}

static TARGET int NAME(cycle)(const Level *level, int style, scalar *x, scalar *s) {
  const scalar *r = level->r;
  const int first = style & SYMMETRIC || style == TRANSPOSED || !level->next || level->smooths_first;
  if (first) {
    if (SMOOTHER(smooth, 1, r, x, s)) return 1;
    if (!level->next) return 0;
    if (SMOOTHER(finish_product, x, s)) return 1;
    NAME(blend)(level->length, 1, r, -1, s, s);
  }
  style & TRANSPOSED ? NAME(restrict)(level, 1, first ? s : r) : NAME(restrict)(level, 0, first ? s : r);
  if (NAME(visit)(level->next, style)) return 1;
  style & TRANSPOSED ? NAME(prolong)(level, 1, first, x) : NAME(prolong)(level, 0, first, x);
  return NAME(smooths_last)(level, style) && SMOOTHER(smooth, 0, r, x, s);
}

/* g = [x z]^H |E| [w t r], by rows, in one reduction. |E| puts every row's sign right.
   The transposed cycle's vectors need 1 / |E| for the same products. */
static TARGET int NAME(gram)(const Level *level, int style, wide *g) {
  const scalar *left[2] = {level->x, level->z}, *right[3] = {level->w, level->t, level->r}, *E = SCALES(level);
  vec sums[6] = {0};
  for (int64_t e = 0; e < level->length; e += LANES) {
    const vec size = (vec)((mask)AT(E + e) & INT64_MAX);
    vec weight = size;
    UNROLLED for (int l = 0; COMPLEX && l < REALS; l++) weight[l] += size[l ^ 1];
    if (style & TRANSPOSED) weight = 1 / weight;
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
  if (NAME(cycle)(level, style, level->x, level->w)) return 1;
  if (!NAME(smooths_last)(level, style) && SMOOTHER(begin_product, level->x, level->w)) return 1;
  if (SMOOTHER(finish_product, level->x, level->w)) return 1;
  NAME(blend)(level->length, 1, level->r, -1, level->w, level->r);
  return 0;
}

/* Two cycles. Notay's K-cycle combines them so that the residual is orthogonal to both. */
static TARGET int NAME(two_steps)(const Level *level, int style) {
  scalar *x = level->x, *z = level->z, *t = level->t;
  wide first = 1, second = level->weight, g[6];
  if (NAME(relax)(level, style) || NAME(cycle)(level, style, z, t)) return 1;
  if (style & FLEXIBLE) {
    if (SMOOTHER(finish_product, z, t) || NAME(gram)(level, style, g)) return 1;
    const wide multiplier = g[0] != 0 ? g[3] / g[0] : 0, pivot = g[4] - multiplier * g[1];
    second = cabs(pivot) > 1e-6 * cabs(g[4]) ? (g[5] - multiplier * g[2]) / pivot : 0; /* or z is along x */
    if (g[0] != 0) first += (g[2] - g[1] * second) / g[0];
  }
  NAME(blend)(level->length, first, x, second, z, x);
  return 0;
}

/* The Map of a Dense matrix. */
TARGET int NAME(multiply_dense)(const Dense *A, const scalar *in, scalar *out) {
  const scalar *row = A->entries;
  for (int64_t i = 0; i < A->length; i++, row += A->length) {
    scalar sums[RUN] = {0}, sum = 0;
    for (int64_t j = 0; j < A->length; j += RUN)
      for (int l = 0; l < RUN; l++) sums[l] += row[j + l] * in[j + l];
    for (int l = 0; l < RUN; l++) sum += sums[l];
    out[i] = sum;
  }
  return 0;
}

/* From a coarse level's r to its x. */
static TARGET int NAME(visit)(const Level *level, int style) {
  scalar *r = level->r, *x = level->x, *parcels = level->parcels;
  if (post(&level->arrive) || await(&level->arrive)) return 1;
  for (int64_t i = 0; i < level->guests; i++) r[level->guest_at[i]] += parcels[i];
  const Map *solver = level->solvers + (style & TRANSPOSED);
  const scalar *E = SCALES(level);
  if (solver->apply) {
    if (solver->apply(solver->context, r, x)) return 1;
  } else {
    for (int64_t i = 0; i < level->length && !(style & TRANSPOSED); i++) r[i] /= E[i];
    if (level->steps == 2 ? NAME(two_steps)(level, style) : NAME(cycle)(level, style, x, level->w)) return 1;
    for (int64_t i = 0; i < level->length && style & TRANSPOSED; i++) x[i] /= E[i];
  }
  for (int64_t i = 0; i < level->guests; i++) parcels[i] = x[level->guest_at[i]];
  return post(&level->leave) || await(&level->leave);
}

/* z = M^-1 v or M^-T v, for the finest level's `n` rows. */
TARGET int NAME(apply_levels)(const Level *top, int64_t style, int64_t n, const int32_t *place,
                              const scalar *v, scalar *z) {
  const scalar *E = SCALES(top), *x = top->x;
  const int32_t *row_at = top->row_at;
  scalar *r = top->r;
  for (int64_t i = 0; i < top->length; i++) r[i] = row_at[i] < 0 ? 0 : style & TRANSPOSED ? v[row_at[i]] : v[row_at[i]] / E[i];
  if (NAME(cycle)(top, style, top->x, top->w)) return 1;
  for (int64_t i = 0; i < n; i++) z[i] = style & TRANSPOSED ? x[place[i]] / E[place[i]] : x[place[i]];
  return 0;
}
