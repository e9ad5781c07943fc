/* The multigrid cycle. On a level with a smoother, residuals are held divided by E.
   In the transposed cycle, corrections are held multiplied by E instead.
   Each row of a level's vectors has `width` entries, one for each right-hand side. */

#ifndef CYCLE
#define CYCLE
enum { TRANSPOSED = 1, FLEXIBLE = 2, SYMMETRIC = 4 }; /* the bits of a `style` */
#define SMOOTHER(method, ...) level->smoothers[style & TRANSPOSED].method(level->smoothers[style & TRANSPOSED].context, __VA_ARGS__)
#define SCALES(level) (level)->smoothers[0].scales
/* A loop that is compiled for each use: a panel, which is never transposed, or one vector either way. */
#define FOR_STYLE(loop, ...)                                          \
  (level->width > 1      ? NAME(loop)(level, PANEL, 0, __VA_ARGS__)   \
   : style & TRANSPOSED ? NAME(loop)(level, 1, 1, __VA_ARGS__)       \
                        : NAME(loop)(level, 1, 0, __VA_ARGS__))
#endif

static TARGET int NAME(visit)(const Level *level, int style);

/* out = a in, or out += a in if `keep`, for one row. */
INLINE void NAME(put)(int width, int keep, scalar *out, scalar a, const scalar *in) {
  if (width == 1) *out = keep ? *out + a * *in : a * *in;
  else ACROSS(p) ROW(out, 0, p) = keep ? plus(ROW(out, 0, p), spread(a), ROW(in, 0, p)) : times(spread(a), ROW(in, 0, p));
}

/* out = in / pivot, for one row. */
INLINE void NAME(divide)(int width, scalar *out, const scalar *in, scalar pivot) {
  if (width == 1) *out = *in / pivot;
  else NAME(put)(width, 0, out, 1 / pivot, in);
}

/* The next level's r = P^H E r, or P^T r. */
INLINE void NAME(restrict)(const Level *level, int64_t width, int transposed, const scalar *r) {
  const Level *next = level->next;
  const int32_t *starts = level->P.starts, *at = level->P.places;
  const stored *weights = level->P.weights;
  const scalar *E = SCALES(level);
  scalar *coarse = next->r, value[PANEL];
  memset(coarse, 0, next->extent * width * sizeof(scalar));
  for (int64_t i = 0; i < level->length; i++) {
    NAME(put)(width, 0, value, transposed ? 1 : E[i], r + i * width);
    if (!starts) NAME(put)(width, 1, coarse + at[i] * width, 1, value);
    else
      for (int32_t e = starts[i]; e < starts[i + 1]; e++)
        NAME(put)(width, 1, coarse + at[e] * width, transposed ? weights[e] : CONJ(weights[e]), value);
  }
  memset(coarse - width, 0, width * sizeof(scalar));
}

/* x = P, or E conj(P), times the next level's x. That is added to x if `keep`. */
INLINE void NAME(prolong)(const Level *level, int64_t width, int transposed, int keep, scalar *x) {
  const int32_t *starts = level->P.starts, *at = level->P.places;
  const stored *weights = level->P.weights;
  const scalar *coarse = ((const Level *)level->next)->x, *E = SCALES(level);
  for (int64_t i = 0; i < level->length; i++) {
    scalar sum[PANEL] = {0};
    if (!starts) NAME(put)(width, 0, sum, 1, coarse + at[i] * width);
    else
      for (int32_t e = starts[i]; e < starts[i + 1]; e++)
        NAME(put)(width, 1, sum, transposed ? CONJ(weights[e]) : weights[e], coarse + at[e] * width);
    NAME(put)(width, keep, x + i * width, transposed ? E[i] : 1, sum);
  }
}

/* v /= E */
INLINE void NAME(unscale)(const Level *level, int64_t width, scalar *v) {
  const scalar *E = SCALES(level);
  for (int64_t i = 0, n = level->length; i < n; i++) NAME(divide)(width, v + i * width, v + i * width, E[i]);
}

/* out = a x + b y, with an a and a b for each right-hand side. */
static TARGET void NAME(blend)(const Level *level, const scalar *a, const scalar *x, const scalar *b, const scalar *y, scalar *out) {
  scalar first[PANEL], second[PANEL];
  for (int l = 0; l < PANEL; l++) first[l] = a[l % level->width], second[l] = b[l % level->width];
  for (int64_t i = 0, rows = level->length * level->width / PANEL; i < rows; i++)
    ACROSS(p) ROW(out, i, p) = plus(times(ROW(first, 0, p), ROW(x, i, p)), ROW(second, 0, p), ROW(y, i, p));
}

/* out = x - y */
static TARGET void NAME(subtract)(const Level *level, const scalar *x, const scalar *y, scalar *out) {
  for (int64_t e = 0, n = level->length * level->width; e < n; e += LANES) AT(out + e) = AT(x + e) - AT(y + e);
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
    NAME(subtract)(level, r, s, s);
  }
  FOR_STYLE(restrict, first ? s : r);
  if (NAME(visit)(level->next, style)) return 1;
  FOR_STYLE(prolong, first, x);
  return NAME(smooths_last)(level, style) && SMOOTHER(smooth, 0, r, x, s);
}

/* g[c] = [x z]^H |E| [w t r] of right-hand side c, by rows. |E| puts every row's sign right.
   The transposed cycle's vectors need 1 / |E| for the same products. */
INLINE void NAME(gram)(const Level *level, int width, int transposed, scalar (*g)[6]) {
  const scalar *left[2] = {level->x, level->z}, *right[3] = {level->w, level->t, level->r}, *E = SCALES(level);
  vec sums[6][SPAN] = {0};
  for (int64_t i = 0, rows = level->length * width / PANEL; i < rows; i++)
    ACROSS(p) {
      const vec size = (vec)((mask)(width > 1 ? spread(E[i]) : (vec)ROW(E, i, p)) & INT64_MAX);
      vec weight = size;
      UNROLLED for (int l = 0; COMPLEX && l < REALS; l++) weight[l] += size[l ^ 1];
      if (transposed) weight = 1 / weight;
      UNROLLED for (int k = 0; k < 6; k++)
        sums[k][p] = plus(sums[k][p], weight * conjugate(ROW(left[k / 3], i, p)), ROW(right[k % 3], i, p));
    }
  for (int k = 0; k < 6; k++) {
    scalar lanes[PANEL];
    ACROSS(p) ROW(lanes, 0, p) = sums[k][p];
    for (int l = 0; l < PANEL; l++) g[l % width][k] += lanes[l];
  }
}

/* One cycle, after which w = A x and r is what is left. */
TARGET int NAME(relax)(const Level *level, int64_t style) {
  if (NAME(cycle)(level, style, level->x, level->w)) return 1;
  if (!NAME(smooths_last)(level, style) && SMOOTHER(begin_product, level->x, level->w)) return 1;
  if (SMOOTHER(finish_product, level->x, level->w)) return 1;
  NAME(subtract)(level, level->r, level->w, level->r);
  return 0;
}

/* Two cycles. Notay's K-cycle combines them so that the residual is orthogonal to both. */
static TARGET int NAME(two_steps)(const Level *level, int style) {
  scalar *x = level->x, *z = level->z, *t = level->t, first[PANEL], second[PANEL];
  for (int c = 0; c < PANEL; c++) first[c] = 1, second[c] = level->weight;
  if (NAME(relax)(level, style) || NAME(cycle)(level, style, z, t)) return 1;
  if (style & FLEXIBLE) {
    scalar local[PANEL][6] = {0}, total[PANEL][6];
    if (SMOOTHER(finish_product, z, t)) return 1;
    FOR_STYLE(gram, local);
    if (add_up(&level->sum, local, total, 6 * level->width * (1 + COMPLEX))) return 1;
    for (int c = 0; c < level->width; c++) {
      const scalar *g = total[c], multiplier = g[0] != 0 ? g[3] / g[0] : 0, pivot = g[4] - multiplier * g[1];
      second[c] = cabs((double _Complex)pivot) > 1e-6 * cabs((double _Complex)g[4]) ? (g[5] - multiplier * g[2]) / pivot : 0; /* or z is along x */
      if (g[0] != 0) first[c] += (g[2] - g[1] * second[c]) / g[0];
    }
  }
  NAME(blend)(level, first, x, second, z, x);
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

TARGET int NAME(multiply_dense_panel)(const Dense *A, const scalar *in, scalar *out) {
  const scalar *row = A->entries;
  for (int64_t i = 0; i < A->length; i++, row += A->length) {
    vec sums[4][SPAN] = {0};
    for (int64_t j = 0; j < A->length; j += 4) UNROLLED for (int l = 0; l < 4; l++) NAME(add_row)(sums[l], row[j + l], in, j + l);
    ACROSS(p) ROW(out, i, p) = sums[0][p] + sums[1][p] + sums[2][p] + sums[3][p];
  }
  return 0;
}

/* From a coarse level's r to its x. */
static TARGET int NAME(visit)(const Level *level, int style) {
  const int64_t width = level->width;
  scalar *r = level->r, *x = level->x, *parcels = level->parcels;
  if (post(&level->arrive) || await(&level->arrive)) return 1;
  for (int64_t i = 0; i < level->guests; i++)
    for (int c = 0; c < width; c++) r[level->guest_at[i] * width + c] += parcels[i * width + c];
  const Map *solver = level->solvers + (style & TRANSPOSED);
  if (solver->apply) {
    if (solver->apply(solver->context, r, x)) return 1;
  } else {
    if (!(style & TRANSPOSED)) width > 1 ? NAME(unscale)(level, PANEL, r) : NAME(unscale)(level, 1, r);
    if (level->steps == 2 ? NAME(two_steps)(level, style) : NAME(cycle)(level, style, x, level->w)) return 1;
    if (style & TRANSPOSED) NAME(unscale)(level, 1, x);
  }
  for (int64_t i = 0; i < level->guests; i++)
    for (int c = 0; c < width; c++) parcels[i * width + c] = x[level->guest_at[i] * width + c];
  return post(&level->leave) || await(&level->leave);
}

/* From the finest level's rows to the places of its r. */
INLINE void NAME(enter)(const Level *level, int width, int transposed, const scalar *v) {
  const scalar *E = SCALES(level);
  scalar *r = level->r;
  for (int64_t i = 0; i < level->length; i++) {
    const int64_t row = level->row_at[i];
    if (row < 0) memset(r + i * width, 0, width * sizeof *r);
    else NAME(divide)(width, r + i * width, v + row * width, transposed ? 1 : E[i]);
  }
}

/* And from the places of its x to its n rows. */
INLINE void NAME(leave)(const Level *level, int width, int transposed, int64_t n, const int32_t *place, scalar *z) {
  const scalar *E = SCALES(level), *x = level->x;
  for (int64_t i = 0; i < n; i++)
    if (transposed) z[i] = x[place[i]] / E[place[i]];
    else memcpy(z + i * width, x + (int64_t)place[i] * width, width * sizeof *z);
}

/* z = M^-1 v or M^-T v, for the finest level's `n` rows. */
TARGET int NAME(apply_levels)(const Level *level, int64_t style, int64_t n, const int32_t *place,
                              const scalar *v, scalar *z) {
  FOR_STYLE(enter, v);
  if (NAME(cycle)(level, style, level->x, level->w)) return 1;
  FOR_STYLE(leave, n, place, z);
  return 0;
}
