/* The transpose of the Smoother in smoother.h. It reads the same slices, and scatters where that gathers. */

#ifndef TRANSPOSED_SWEEPS
#define TRANSPOSED_SWEEPS
/* What one pass over a triangle M does. The two solves take its slices last to first.
     T_PRODUCT   s += M^T x
     T_ABOVE     s = L^T x, and then x = r - excess x
     T_BELOW     s += excess x + U^T x
     T_FORWARD   x = s = s + (I + U^T)^-1 (x - s)
     T_BACKWARD  x = (I + L^T)^-1 x */
enum { T_PRODUCT, T_ABOVE, T_BELOW, T_FORWARD, T_BACKWARD };
#endif

INLINE void NAME(scatter_diagonal)(const stored *a, const vec *v, scalar *out) {
  UNROLLED for (int i = 0; i < PARTS; i++) AT(out + i * LANES) = plus(AT(out + i * LANES), load(a + i * LANES), v[i]);
}

/* out += factor M^T x, for the rows of one slice or gang, at which x points. */
INLINE void NAME(scatter)(const int32_t *header, const stored *slots, const stored *loose, const scalar *x,
                          real factor, int ahead, scalar *out) {
  vec v[PARTS];
  if (header[1] < 0) {
    for (int g = 0; g < GANG; g++) {
      UNROLLED for (int i = 0; i < PARTS; i++) v[i] = factor * AT(x + g * RUN + i * LANES);
      const int32_t *index = header + 2;
      for (int d = header[1]; d < 0; d++, index += 1 + GANG) {
        __builtin_prefetch(slots + index[1 + g] + ahead);
        NAME(scatter_diagonal)(slots + index[1 + g], v, out + index[0] + g * RUN);
      }
    }
    return;
  }
  /* In a solve, loose rows may change x in their own slice. So they go first, and in reverse. */
  const int32_t *index = loose_rows_of(header), *rows[RUN];
  for (int k = 0; k < header[3]; k++) rows[k] = index, loose += index[1], index += 2 + index[1];
  for (int k = header[3]; k--;) {
    const int32_t *row = rows[k];
    const scalar value = factor * x[row[0]];
    loose -= row[1];
    for (int e = 0; e < row[1]; e++) out[row[2 + e]] += loose[e] * value;
  }
  UNROLLED for (int i = 0; i < PARTS; i++) v[i] = factor * AT(x + i * LANES);
  index = header + HEADER;
  for (int d = header[1]; d > 0; d--, index += 2) {
    __builtin_prefetch(slots + index[1] + ahead);
    NAME(scatter_diagonal)(slots + index[1], v, out + index[0]);
  }
  for (int g = header[2]; g > 0; g--, index += 1 + (header[4] < 0 ? RUN : RUN / 2)) {
    scalar terms[RUN];
    __builtin_prefetch(slots + *index + ahead), __builtin_prefetch(index + ahead);
    UNROLLED for (int i = 0; i < PARTS; i++) AT(terms + i * LANES) = times(load(slots + *index + i * LANES), v[i]);
    if (header[4] < 0) UNROLLED for (int l = 0; l < RUN; l++) out[index[1 + l]] += terms[l];
    else UNROLLED for (int l = 0; l < RUN; l++) out[header[4] + ((const narrow *)(index + 1))[l]] += terms[l];
  }
}

/* A diagonal may reach into the zeros at a vector's ends, and would leave a NaN there. */
INLINE void NAME(clear_ends)(scalar *v, int64_t length) {
  memset(v - RUN, 0, RUN * sizeof *v), memset(v + length, 0, RUN * sizeof *v);
}

INLINE void NAME(transposed_sweep)(int kind, const Sliced *M, const Marks *marks, const stored *excess,
                                   const scalar *r, scalar *x, scalar *s) {
  const int solves = kind >= T_FORWARD;
  const stored *chain = M->chain;
  scalar before = 0;
  for (int64_t k = 0; k < marks->count; k++) {
    const int32_t *mark = marks->offsets + 2 * (solves ? marks->count - 1 - k : k), *header = M->index + mark[0];
    const int64_t at = header[0], n = header[1] < 0 ? GANG * RUN : RUN;
    for (int64_t i = 0; i < n && kind != T_PRODUCT; i += LANES) {
      const int64_t e = kind == T_BACKWARD ? at + n - LANES - i : at + i;
      const int next = kind == T_ABOVE || kind == T_BACKWARD ? 1 : -1;
      if (solves) {
        vec v = AT(x + e);
        if (kind == T_FORWARD) v -= AT(s + e);
        if (chain) v = NAME(follow_chain)(next > 0 ? UPPER : LOWER, v, load(chain + e + next), before);
        AT(x + e) = v, before = x[next > 0 ? e : e + LANES - 1];
      } else {
        vec v = {0};
        if (kind == T_BELOW) v = plus(AT(s + e), load(excess + e), AT(x + e));
        if (chain) v -= times(load(chain + e + next), AT(x + e + next));
        AT(s + e) = v;
      }
    }
    NAME(scatter)(header, M->slots, (const stored *)M->loose + mark[1], x + at, solves ? -1 : 1,
                  solves ? -AHEAD : AHEAD, solves ? x : s);
    for (int64_t e = at; e < at + n; e += LANES) {
      if (kind == T_FORWARD) AT(x + e) = AT(s + e) += AT(x + e);
      if (kind == T_ABOVE && r) AT(x + e) = AT(r + e) - times(load(excess + e), AT(x + e));
    }
  }
}

/* Sends G^T x to the ranks that own its rows. */
static TARGET int NAME(post_ghosts)(const Transposed *t, const scalar *x) {
  const Matrix *A = t->forward->upper;
  scalar *far = A->far;
  for (int64_t i = 0; i < A->borders; i++) far[i] = x[A->border_at[i]];
  memset(A->inbox, 0, t->ghosts * sizeof *x);
  NAME(transposed_sweep)(T_PRODUCT, &A->ghost, &t->ghost, NULL, NULL, far, A->inbox);
  NAME(clear_ends)(A->inbox, t->ghosts);
  return post(&t->reverse);
}

static TARGET int NAME(add_ghosts)(const Transposed *t, real factor, scalar *out) {
  const Matrix *A = t->forward->upper;
  if (await(&t->reverse)) return 1;
  for (int64_t i = 0; i < A->sends; i++) out[A->send_from[i]] += factor * ((const scalar *)A->outbox)[i];
  return 0;
}

/* x += (I + L^T)^-1 (I + U^T)^-1 (r - A^T x). It leaves s = x + L^T x. */
TARGET int NAME(smooth_transposed)(const Transposed *t, int64_t from_zero, const scalar *r, scalar *x, scalar *s) {
  const GaussSeidel *gs = t->forward;
  const int64_t n = gs->upper->length;
  if (from_zero) {
    memcpy(x, r, n * sizeof *x), memset(s, 0, n * sizeof *s);
  } else {
    if (NAME(post_ghosts)(t, x)) return 1;
    NAME(transposed_sweep)(T_ABOVE, &gs->lower, &t->lower, gs->excess, r, x, s);
    if (NAME(add_ghosts)(t, -1, x)) return 1;
  }
  NAME(transposed_sweep)(T_FORWARD, &gs->upper->own, &t->upper, NULL, NULL, x, s);
  NAME(transposed_sweep)(T_BACKWARD, &gs->lower, &t->lower, NULL, NULL, x, s);
  NAME(clear_ends)(x, n), NAME(clear_ends)(s, n);
  return 0;
}

/* s = x + L^T x */
TARGET int NAME(begin_transposed)(const Transposed *t, scalar *x, scalar *s) {
  NAME(transposed_sweep)(T_ABOVE, &t->forward->lower, &t->lower, NULL, NULL, x, s);
  for (int64_t e = 0; e < t->forward->upper->length; e += LANES) AT(s + e) += AT(x + e);
  return 0;
}

/* From there to s = A^T x. */
TARGET int NAME(finish_transposed)(const Transposed *t, scalar *x, scalar *s) {
  const GaussSeidel *gs = t->forward;
  if (NAME(post_ghosts)(t, x)) return 1;
  NAME(transposed_sweep)(T_BELOW, &gs->upper->own, &t->upper, gs->excess, NULL, x, s);
  NAME(clear_ends)(s, gs->upper->length);
  return NAME(add_ghosts)(t, 1, s);
}
