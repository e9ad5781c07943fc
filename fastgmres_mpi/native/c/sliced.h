/* Products and triangular solves with a Sliced matrix.
   Vectors have RUN zeros at each end, because a diagonal may start before row 0. */

#if COMPLEX
#define PICK1(x, c) __real__(x)[(c)[0]], __imag__(x)[(c)[0]]
#else
#define PICK1(x, c) (x)[(c)[0]]
#endif
#define PICK2(x, c) PICK1(x, c), PICK1(x, c + 1)
#define PICK4(x, c) PICK2(x, c), PICK2(x, c + 2)
#define PICK8(x, c) PICK4(x, c), PICK4(x, c + 4)
#define PICK16(x, c) PICK8(x, c), PICK8(x, c + 8)
/* Plain loads beat the gather instructions, by about 1.5 times on Zen 4. */
#if LANES == 16
#define PICK(x, c) ((vec){PICK16(x, c)})
#elif LANES == 8
#define PICK(x, c) ((vec){PICK8(x, c)})
#elif LANES == 4
#define PICK(x, c) ((vec){PICK4(x, c)})
#elif LANES == 2
#define PICK(x, c) ((vec){PICK2(x, c)})
#else
#define PICK(x, c) ((vec){PICK1(x, c)})
#endif

#ifndef SWEEPS
#define SWEEPS
enum { RECUR, PLAIN, ABOVE, BELOW, LOWER, FORWARD, UPPER, BACKWARD };
#define UPWARDS(kind) ((kind) >= UPPER)
typedef uint16_t narrow __attribute__((may_alias));
/* Entries ahead at which the streams from memory are asked for. */
enum { AHEAD = 512 };
#endif

/* What one pass does with M x. By kind:
     RECUR     out = c[0] M x + c[1] p + c[2] q, and p is sketched
     PLAIN     out = M x
     ABOVE     out = M x, for an upper triangle, where x is p
     BELOW     out += diagonal x + M x, for a lower triangle, where x is p
   In the rest, M is a triangle and x is the new out:
     LOWER     out = p - M x
     UPPER     out = diagonal out - M x
     FORWARD   out = p - carry - diagonal out - M x
     BACKWARD  carry += out, and out = carry - M x */
typedef struct {
  scalar *out, *carry;
  const scalar *p, *q;
  vec c[3];
  Sketch sketch;
  const stored *diagonal, *chain;
} NAME(Pass);

/* v moved by `by` lanes in the direction of the solve, with `fill` in the lanes left empty. */
INLINE vec NAME(shifted)(int kind, vec v, int by, vec fill) {
  const int move = (UPWARDS(kind) ? -by : by) * (1 + COMPLEX);
  mask from = {0};
  UNROLLED for (int i = 0; i < REALS; i++) from[i] = i - move >= 0 && i - move < REALS ? i - move : REALS + i;
#ifdef __clang__
  UNROLLED for (int i = 0; i < REALS; i++) if (from[i] < REALS) fill[i] = v[from[i]];
  return fill;
#else
  return __builtin_shuffle(v, fill, from);
#endif
}

/* Solves x[i] = v[i] + link[i] x[i - 1] (i + 1 upwards) by recursive doubling. */
INLINE vec NAME(follow_chain)(int kind, vec v, vec link, scalar before) {
  UNROLLED for (int by = 1; by < LANES; by *= 2) {
    v = plus(v, link, NAME(shifted)(kind, v, by, (vec){0}));
    link = times(link, NAME(shifted)(kind, link, by, spread(1)));
  }
  return plus(v, link, spread(before));
}

INLINE vec NAME(right_side)(int kind, const NAME(Pass) *pass, int64_t e) {
  if (kind == LOWER) return AT(pass->p + e);
  if (kind == BACKWARD) return AT(pass->carry + e) += AT(pass->out + e);
  const vec own = times(load(pass->diagonal + e), AT(pass->out + e));
  if (kind == UPPER) return own;
  return AT(pass->p + e) - AT(pass->carry + e) - own;
}

INLINE void NAME(finish_slice)(int kind, const NAME(Pass) *pass, int64_t at, const vec *product) {
  scalar *sums = kind == RECUR ? (scalar *)pass->sketch.sums + pass->sketch.drawn[(uint64_t)at / RUN].bucket : NULL;
  const bits signs = kind == RECUR ? pass->sketch.drawn[(uint64_t)at / RUN].signs : 0;
  if (kind == RECUR) __builtin_prefetch(pass->out + at + AHEAD, 1);
  UNROLLED for (int part = 0; part < PARTS; part++) {
    const int i = UPWARDS(kind) ? PARTS - 1 - part : part;
    const int64_t e = at + i * LANES;
    if (kind == RECUR) {
      const vec p = AT(pass->p + e), rest = plus(times(pass->c[1], p), pass->c[2], AT(pass->q + e));
      AT(pass->out + e) = plus(rest, pass->c[0], product[i]);
      NAME(sketch_part)(sums, signs, i, p);
    } else if (kind == PLAIN) {
      AT(pass->out + e) = product[i];
    } else if (kind == ABOVE || kind == BELOW) {
      vec v = product[i];
      if (kind == BELOW) v = plus(v + AT(pass->out + e), load(pass->diagonal + e), AT(pass->p + e));
      if (pass->chain) v -= times(load(pass->chain + e), AT(pass->p + (kind == ABOVE ? e + 1 : e - 1)));
      AT(pass->out + e) = v;
    } else {
      const scalar *before = pass->out + (UPWARDS(kind) ? e + LANES : e - 1);
      vec v = NAME(right_side)(kind, pass, e) - product[i];
      if (pass->chain) v = NAME(follow_chain)(kind, v, load(pass->chain + e), *before);
      AT(pass->out + e) = v;
    }
  }
}

INLINE const int32_t *NAME(gang)(int kind, const NAME(Pass) *pass, const int32_t *index,
                                 const stored *slots, const scalar *x) {
  const int64_t at = index[0];
  const int32_t *end = index + 2 - (1 + GANG) * (int64_t)index[1];
  vec product[GANG][PARTS] = {0};
  for (index += 2; index < end; index += 1 + GANG) {
    const scalar *from = x + index[0];
    UNROLLED for (int g = 0; g < GANG; g++) {
      const stored *a = slots + index[1 + g];
      __builtin_prefetch(a + AHEAD);
      UNROLLED for (int i = 0; i < PARTS; i++)
        product[g][i] = plus(product[g][i], load(a + i * LANES), AT(from + g * RUN + i * LANES));
    }
  }
  UNROLLED for (int turn = 0; turn < GANG; turn++) {
    const int g = UPWARDS(kind) ? GANG - 1 - turn : turn;
    NAME(finish_slice)(kind, pass, at + g * RUN, product[g]);
  }
  return index;
}

/* out[lane] += factor M x, row by row. */
INLINE const int32_t *NAME(loose_rows)(int rows, const int32_t *index, const stored **loose,
                                       const scalar *x, scalar factor, scalar *out) {
  for (; rows > 0; rows--) {
    const int lane = index[0], length = index[1];
    const stored *a = *loose;
    index += 2;
    scalar even = 0, odd = 0;
    int e = 0;
    for (; e + 2 <= length; e += 2) even += a[e] * x[index[e]], odd += a[e + 1] * x[index[e + 1]];
    if (e < length) even += a[e] * x[index[e]];
    out[lane] += factor * (even + odd);
    index += length, *loose += length;
  }
  return index;
}

/* Loose rows come last, since they may depend on their own slice; but before a chain, which
   must pass their sums on, and beside which they can't. */
INLINE const int32_t *NAME(slice)(int kind, const NAME(Pass) *pass, const int32_t *index,
                                  const stored *slots, const stored **loose, const scalar *x, scalar factor) {
  const int32_t *header = index;
  vec product[PARTS] = {0};
  index += HEADER;
  for (int d = header[1]; d > 0; d--, index += 2) {
    const stored *a = slots + index[1];
    const scalar *from = x + index[0];
    __builtin_prefetch(a + AHEAD);
    UNROLLED for (int i = 0; i < PARTS; i++)
      product[i] = plus(product[i], load(a + i * LANES), AT(from + i * LANES));
  }
  if (header[2] && header[4] >= 0) {
    const scalar *base = x + header[4];
    __asm__("" : "+r"(base)); /* or the compiler adds it to every column again */
    for (int g = header[2]; g > 0; g--, index += 1 + RUN / 2) {
      const narrow *columns = (const narrow *)(index + 1);
      __builtin_prefetch(slots + *index + AHEAD), __builtin_prefetch(index + AHEAD);
      UNROLLED for (int i = 0; i < PARTS; i++)
        product[i] = plus(product[i], load(slots + *index + i * LANES), PICK(base, columns + i * LANES));
    }
  } else {
    for (int g = header[2]; g > 0; g--, index += 1 + RUN) {
      __builtin_prefetch(slots + *index + AHEAD), __builtin_prefetch(index + AHEAD);
      UNROLLED for (int i = 0; i < PARTS; i++)
        product[i] = plus(product[i], load(slots + *index + i * LANES), PICK(x, index + 1 + i * LANES));
    }
  }
  const int early = kind >= LOWER && pass->chain ? header[3] : 0;
  if (early) {
    scalar sums[RUN] = {0};
    index = NAME(loose_rows)(early, index, loose, x, 1, sums);
    UNROLLED for (int i = 0; i < PARTS; i++) product[i] += AT(sums + i * LANES);
  }
  NAME(finish_slice)(kind, pass, header[0], product);
  return NAME(loose_rows)(header[3] - early, index, loose, x, factor, pass->out + header[0]);
}

/* One pass over M. */
INLINE void NAME(sweep)(int kind, const Sliced *M, const scalar *x, const NAME(Pass) *pass,
                        scalar factor, const Sketch *sketch, wide *sums) {
  const int32_t *index = M->index, *end = index + M->words;
  const stored *slots = M->slots, *loose = M->loose;
  for (int64_t flush_at = FLUSH_RUNS * RUN; index < end;) {
    const int32_t *header = index;
    if (kind == RECUR && header[0] >= flush_at) NAME(flush)(sketch, sums), flush_at += FLUSH_RUNS * RUN;
    if (header[1] < 0) {
      index = NAME(gang)(kind, pass, index, slots, x);
      continue;
    }
    index = NAME(slice)(kind, pass, index, slots, &loose, x, factor);
  }
  if (kind == RECUR) NAME(flush)(sketch, sums);
}

#if SINGLE
/* The Map of Triangles. */
TARGET int NAME(solve_triangles)(const void *context, const void *in, void *out) {
  const Triangles *t = context;
  const NAME(Pass) lower = {.out = out, .p = in, .chain = t->lower.chain};
  const NAME(Pass) upper = {.out = out, .diagonal = t->pivots, .chain = t->upper.chain};
  NAME(sweep)(LOWER, &t->lower, out, &lower, -1, NULL, NULL);
  NAME(sweep)(UPPER, &t->upper, out, &upper, -1, NULL, NULL);
  return 0;
}

/* The Map of an Overlap. It borrows the ghost places of `in`. */
TARGET int NAME(solve_overlap)(const void *context, const void *in, void *out) {
  const Overlap *o = context;
  scalar *x = (scalar *)in, *y = out, *outbox = o->outbox, *inbox = o->inbox;
  for (int64_t i = 0; i < o->sends; i++) outbox[i] = x[o->send_from[i]];
  if (o->gathers && (post(&o->halo) || await(&o->halo))) return 1;
  for (int64_t i = 0; o->gathers && i < o->ghosts; i++) x[o->ghost_at[i]] = inbox[i];
  NAME(solve_triangles)(o->triangles, x, y);
  for (int64_t i = 0; i < o->ghosts; i++) inbox[i] = y[o->ghost_at[i]], x[o->ghost_at[i]] = y[o->ghost_at[i]] = 0;
  if (o->adds && (post(&o->back) || await(&o->back))) return 1;
  for (int64_t i = 0; o->adds && i < o->sends; i++) y[o->send_from[i]] += outbox[i];
  return 0;
}

/* The Map of a Scaled solve. */
TARGET int NAME(solve_scaled)(const void *context, const void *in, void *out) {
  const Scaled *s = context;
  const NAME(Pass) pass = {.out = s->after ? out : s->work};
  if (s->after) memset(s->work, 0, s->length * sizeof(scalar)); /* a solve multiplies stale entries by zero */
  if (s->after && s->solve.apply(s->solve.context, in, s->work)) return 1;
  NAME(sweep)(PLAIN, &s->inverses, s->after ? s->work : in, &pass, 1, NULL, NULL);
  return !s->after && s->solve.apply(s->solve.context, s->work, out);
}
#endif

/* A pass with all of A x, which enters it times `factor`. The halo travels during the own part. */
INLINE int NAME(product)(int kind, const Matrix *A, const scalar *x, const NAME(Pass) *pass,
                         scalar factor, const Sketch *sketch, wide *sums) {
  scalar *outbox = A->outbox, *far = A->far;
  const NAME(Pass) ghost = {.out = far};
  for (int64_t i = 0; i < A->sends; i++) outbox[i] = x[A->send_from[i]];
  if (post(&A->halo)) return 1;
  NAME(sweep)(kind, &A->own, x, pass, factor, sketch, sums);
  if (await(&A->halo)) return 1;
  NAME(sweep)(PLAIN, &A->ghost, A->inbox, &ghost, 1, NULL, NULL);
  for (int64_t i = 0; i < A->borders; i++) pass->out[A->border_at[i]] += factor * far[i];
  return 0;
}

#if SINGLE
/* out = A x */
TARGET int NAME(multiply)(const Matrix *A, const scalar *x, scalar *out) {
  const NAME(Pass) pass = {.out = out};
  return NAME(product)(PLAIN, A, x, &pass, 1, NULL, NULL);
}

/* Between the rank's rows, in double precision, and their places in a packed vector. */
TARGET void NAME(narrow_rows)(int64_t length, const int32_t *row_at, const wide *in, scalar *out) {
  for (int64_t i = 0; i < length; i++) out[i] = row_at[i] < 0 ? 0 : in[row_at[i]];
}

TARGET void NAME(widen_rows)(int64_t n, const int32_t *place, const scalar *in, double factor,
                             wide *out) {
  for (int64_t i = 0; i < n; i++) out[i] = factor * (wide)in[place[i]];
}
#endif

#undef PICK1
#undef PICK
