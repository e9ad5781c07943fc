/* Passes over panels. A panel holds PANEL vectors row by row, so SIMD runs across the vectors, and
   each entry of a matrix is read once for all of them. */
#define SPAN (PANEL / LANES) /* the vecs in a row */
#define ACROSS(p) UNROLLED for (int p = 0; p < SPAN; p++)
#define ROW(panel, i, p) AT((panel) + (int64_t)(i) * PANEL + (p) * LANES)

/* sum += a x[row] */
INLINE void NAME(add_row)(vec *sum, scalar a, const scalar *x, int64_t row) {
  const vec factor = spread(a);
  ACROSS(p) sum[p] = plus(sum[p], factor, ROW(x, row, p));
}

/* out = own x + ghost far */
TARGET void NAME(multiply_panel)(const CSR *own, const CSR *ghost, const scalar *x, const scalar *far, scalar *out) {
  const scalar *near_values = own->values, *far_values = ghost->values;
  for (int64_t i = 0; i < own->rows; i++) {
    vec even[SPAN] = {0}, odd[SPAN] = {0};
    int32_t e = own->starts[i];
    const int32_t end = own->starts[i + 1];
    for (; e + 2 <= end; e += 2) {
      NAME(add_row)(even, near_values[e], x, own->columns[e]);
      NAME(add_row)(odd, near_values[e + 1], x, own->columns[e + 1]);
    }
    if (e < end) NAME(add_row)(even, near_values[e], x, own->columns[e]);
    for (e = ghost->starts[i]; e < ghost->starts[i + 1]; e++) NAME(add_row)(odd, far_values[e], far, ghost->columns[e]);
    ACROSS(p) ROW(out, i, p) = even[p] + odd[p];
  }
}

/* out[j] = V[j]^H V[m - 1] for each vector, where V has m panels of n rows. */
TARGET void NAME(panel_dots)(int64_t n, int64_t m, const scalar *V, int64_t stride, scalar *out) {
  const scalar *w = V + (m - 1) * stride;
  memset(out, 0, m * PANEL * sizeof *out);
  for (int64_t at = 0; at < n; at += STRIP)
    for (int64_t j = 0; j < m; j += 2) {
      const scalar *first = V + j * stride, *second = V + LEAST(j + 1, m - 1) * stride;
      vec sums[2][SPAN] = {0};
      for (int64_t i = at; i < LEAST(at + STRIP, n); i++)
        ACROSS(p) {
          sums[0][p] = plus(sums[0][p], conjugate(ROW(first, i, p)), ROW(w, i, p));
          sums[1][p] = plus(sums[1][p], conjugate(ROW(second, i, p)), ROW(w, i, p));
        }
      for (int64_t k = 0; k < LEAST(2, m - j); k++) ACROSS(p) ROW(out, j + k, p) += sums[k][p];
    }
}

/* out = the sum of V[j] weights[j], with a weight for each vector. `out` may be one of the panels.
   It goes backwards, to meet what `panel_dots` left in the cache. */
TARGET void NAME(panel_combine)(int64_t n, int64_t m, const scalar *V, int64_t stride, const scalar *weights, scalar *out) {
  scalar sums[STRIP * PANEL] __attribute__((aligned(64)));
  for (int64_t at = (n - 1) / STRIP * STRIP; at >= 0 && n; at -= STRIP) {
    const int64_t length = LEAST(STRIP, n - at);
    memset(sums, 0, length * PANEL * sizeof *sums);
    for (int64_t j = 0; j < m; j += 2) {
      const int64_t next = LEAST(j + 1, m - 1);
      const scalar *first = V + j * stride + at * PANEL, *second = V + next * stride + at * PANEL;
      vec a[SPAN], b[SPAN];
      ACROSS(p) a[p] = ROW(weights, j, p), b[p] = next > j ? (vec)ROW(weights, next, p) : (vec){0};
      for (int64_t i = 0; i < length; i++)
        ACROSS(p) ROW(sums, i, p) = plus(plus(ROW(sums, i, p), a[p], ROW(first, i, p)), b[p], ROW(second, i, p));
    }
    memcpy(out + at * PANEL, sums, length * PANEL * sizeof *sums);
  }
}

/* Row i of a pass of sliced.h, from its `product` with all but the chain. */
INLINE void NAME(finish_row)(int kind, const NAME(Pass) *pass, const scalar *x, int64_t i, vec *product) {
  if (kind != PLAIN && pass->chain) NAME(add_row)(product, -pass->chain[i], x, kind == ABOVE || kind == BACKWARD ? i + 1 : i - 1);
  if (kind == BELOW || kind == FORWARD) NAME(add_row)(product, pass->diagonal[i], x, i);
  ACROSS(p) {
    if (kind == BELOW) ROW(pass->out, i, p) += product[p];
    else if (kind == FORWARD) ROW(pass->out, i, p) = ROW(pass->p, i, p) - ROW(pass->carry, i, p) - product[p];
    else if (kind == BACKWARD) ROW(pass->out, i, p) = (ROW(pass->carry, i, p) += ROW(pass->out, i, p)) - product[p];
    else ROW(pass->out, i, p) = product[p];
  }
}

/* A slice is summed a few lanes at a time, as many as the registers hold. */
#define GROUP LANES
#define IN_TURN(kind, turn, count, by) ((kind) == ABOVE || (kind) == BACKWARD ? (count) - (by) - (turn) : (turn))

/* product[l] += a[l] x[column], for each lane l of a group. Entries are widened together, and spread from memory. */
#define ADD_GROUP(product, a, x, column)                                                \
  do {                                                                                  \
    scalar entries[GROUP];                                                              \
    AT(entries) = load(a);                                                              \
    __asm__("" : "+m"(entries));                                                        \
    UNROLLED for (int l = 0; l < GROUP; l++) NAME(add_row)(product[l], entries[l], x, column); \
  } while (0)

/* The rows of a gang. Returns the next header. */
INLINE const int32_t *NAME(panel_gang)(int kind, const NAME(Pass) *pass, const int32_t *header, const stored *slots,
                                       const scalar *x) {
  const int32_t *end = header + 2 - (1 + GANG) * (int64_t)header[1];
  for (int turn = 0; turn < GANG * RUN; turn += GROUP) {
    const int row = IN_TURN(kind, turn, GANG * RUN, GROUP);
    vec product[GROUP][SPAN] = {0};
    for (const int32_t *index = header + 2; index < end; index += 1 + GANG)
      ADD_GROUP(product, slots + index[1 + row / RUN] + row % RUN, x, (int64_t)index[0] + row + l);
    UNROLLED for (int k = 0; k < GROUP; k++) {
      const int l = IN_TURN(kind, k, GROUP, 1);
      NAME(finish_row)(kind, pass, x, header[0] + row + l, product[l]);
    }
  }
  return end;
}

/* The same for a slice. Its loose rows are stored in the order in which they are met here. */
INLINE const int32_t *NAME(panel_slice)(int kind, const NAME(Pass) *pass, const int32_t *header, const stored *slots,
                                        const stored **loose, const scalar *x) {
  const int32_t *gathers = header + HEADER + 2 * header[1], *rest = loose_rows_of(header), *next = rest;
  const scalar *base = header[2] && header[4] >= 0 ? x + (int64_t)header[4] * PANEL : x;
  __asm__("" : "+r"(base)); /* or the compiler adds it to every column again */
  int rows_left = header[3];
  for (int turn = 0; turn < RUN; turn += GROUP) {
    const int lane = IN_TURN(kind, turn, RUN, GROUP);
    const stored *a = slots + lane;
    vec product[GROUP][SPAN] = {0};
    for (const int32_t *index = header + HEADER; index < gathers; index += 2) ADD_GROUP(product, a + index[1], x, (int64_t)index[0] + lane + l);
    for (const int32_t *index = gathers; index < rest && header[4] >= 0; index += 1 + RUN / 2)
      ADD_GROUP(product, a + *index, base, ((const narrow *)(index + 1) + lane)[l]);
    for (const int32_t *index = gathers; index < rest && header[4] < 0; index += 1 + RUN)
      ADD_GROUP(product, a + *index, x, (index + 1 + lane)[l]);
    UNROLLED for (int k = 0; k < GROUP; k++) {
      const int l = IN_TURN(kind, k, GROUP, 1);
      if (rows_left && next[0] == lane + l) {
        for (int e = 0; e < next[1]; e++) NAME(add_row)(product[l], (*loose)[e], x, next[2 + e]);
        *loose += next[1], next += 2 + next[1], rows_left--;
      }
      NAME(finish_row)(kind, pass, x, header[0] + lane + l, product[l]);
    }
  }
  return next;
}

/* `sweep` for the kinds of pass that a smoother takes. */
INLINE void NAME(panel_sweep)(int kind, const Sliced *M, const scalar *x, const NAME(Pass) *pass) {
  const stored *loose = M->loose;
  for (const int32_t *index = M->index, *end = index + M->words; index < end;)
    index = index[1] < 0 ? NAME(panel_gang)(kind, pass, index, M->slots, x) : NAME(panel_slice)(kind, pass, index, M->slots, &loose, x);
}

/* And `product`. */
INLINE int NAME(panel_product)(int kind, const Matrix *A, const scalar *x, const NAME(Pass) *pass) {
  scalar *outbox = A->outbox, *far = A->far;
  const NAME(Pass) ghost = {.out = far};
  for (int64_t i = 0; i < A->sends; i++) ACROSS(p) ROW(outbox, i, p) = ROW(x, A->send_from[i], p);
  if (post(&A->halo)) return 1;
  NAME(panel_sweep)(kind, &A->own, x, pass);
  if (await(&A->halo)) return 1;
  NAME(panel_sweep)(PLAIN, &A->ghost, A->inbox, &ghost);
  for (int64_t i = 0; i < A->borders; i++) ACROSS(p) ROW(pass->out, A->border_at[i], p) += ROW(far, i, p);
  return 0;
}

/* The Smoother of smoother.h. */
TARGET int NAME(smooth_panel)(const GaussSeidel *gs, int64_t from_zero, const scalar *r, scalar *x, scalar *s) {
  const Matrix *A = gs->upper;
  const NAME(Pass) above = {.out = s, .chain = A->own.chain};
  const NAME(Pass) forward = {x, s, r, .diagonal = gs->excess, .chain = gs->lower.chain};
  const NAME(Pass) backward = {x, s, .chain = A->own.chain};
  if (from_zero) memset(x, 0, A->length * PANEL * sizeof *x), memset(s, 0, A->length * PANEL * sizeof *s);
  else if (NAME(panel_product)(ABOVE, A, x, &above)) return 1;
  NAME(panel_sweep)(FORWARD, &gs->lower, x, &forward);
  for (int64_t i = 0; i < A->borders && !from_zero; i++) ACROSS(p) ROW(s, A->border_at[i], p) -= ROW((scalar *)A->far, i, p);
  NAME(panel_sweep)(BACKWARD, &A->own, x, &backward);
  return 0;
}

TARGET int NAME(finish_panel)(const GaussSeidel *gs, const scalar *x, scalar *s) {
  Matrix A = *gs->upper;
  A.own = gs->lower;
  const NAME(Pass) pass = {.out = s, .diagonal = gs->excess, .chain = A.own.chain};
  return NAME(panel_product)(BELOW, &A, x, &pass);
}
