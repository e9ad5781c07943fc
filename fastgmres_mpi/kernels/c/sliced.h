/* Products and triangular solves with a Sliced matrix, and the inner steps made of them.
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
/* Plain loads beat the gather instructions on AMD, and on Intel with current microcode. */
#if LANES == 16
#define PICK PICK16
#elif LANES == 8
#define PICK PICK8
#elif LANES == 4
#define PICK PICK4
#else
#define PICK PICK2
#endif

#ifndef SWEEPS
#define SWEEPS
enum { RECUR, ADD, LOWER, UPPER };
typedef uint16_t narrow __attribute__((may_alias));
#endif

/* One pass over M. By kind:
     RECUR  out = c[0] M x + c[1] p + c[2] q, and sums += S p unless sums is NULL
     ADD    out += c[0] M x
     LOWER  out = p - M out
     UPPER  out = q out - M out, entry by entry
   Entries that depend on their own slice are loose, and so come after it is stored. */
INLINE void NAME(sweep)(int kind, const Sliced *M, const scalar *x, scalar *out, const scalar *c,
                        const scalar *p, const scalar *q, const Sketch *sketch, wide *sums) {
  const int32_t *index = M->index;
  const scalar *slots = M->slots, *loose = M->loose;
  const scalar factor = kind >= LOWER ? -1 : c[0];
  const vec alpha = spread(factor);
  const vec beta = spread(kind == RECUR ? c[1] : 0), gamma = spread(kind == RECUR ? c[2] : 0);
  const Sketch s = kind == RECUR ? *sketch : (Sketch){0};
  for (int64_t slice = 0, slices = M->slices; slice < slices; slice++) {
    const int64_t at = index[0];
    const int diagonals = index[1], gathers = index[2], rows = index[3], base = index[4];
    index += HEADER;
    vec sum[PARTS] = {0};
    for (int d = 0; d < diagonals; d++, index += 2) {
      const scalar *a = slots + (int64_t)index[1] * RUN, *from = x + index[0];
      UNROLLED for (int i = 0; i < PARTS; i++) sum[i] += times(AT(a + i * LANES), AT(from + i * LANES));
    }
    for (int g = 0; g < gathers; g++) {
      const scalar *a = slots + (int64_t)*index++ * RUN;
      if (base >= 0) {
        UNROLLED for (int i = 0; i < PARTS; i++)
          sum[i] += times(AT(a + i * LANES), (vec){PICK(x + base, (const narrow *)index + i * LANES)});
        index += RUN / 2;
      } else {
        UNROLLED for (int i = 0; i < PARTS; i++)
          sum[i] += times(AT(a + i * LANES), (vec){PICK(x, index + i * LANES)});
        index += RUN;
      }
    }
    const uint64_t h = mix(s.key, (uint64_t)s.first / RUN + slice);
    UNROLLED for (int i = 0; i < PARTS; i++) {
      const int64_t e = at + i * LANES;
      if (kind == RECUR) {
        const vec current = AT(p + e);
        AT(out + e) = times(alpha, sum[i]) + (times(beta, current) + times(gamma, AT(q + e)));
        if (sums) NAME(sketch_part)((scalar *)s.sums + bucket(h, s.size), h, i, current);
      } else if (kind == ADD) {
        if (diagonals | gathers) AT(out + e) += times(alpha, sum[i]);
      } else {
        AT(out + e) = (kind == LOWER ? AT(p + e) : times(AT(q + e), AT(out + e))) - sum[i];
      }
    }
    for (int r = 0; r < rows; r++) {
      const int lane = index[0], length = index[1];
      index += 2;
      scalar even = 0, odd = 0;
      int e = 0;
      for (; e + 2 <= length; e += 2)
        even += loose[e] * x[index[e]], odd += loose[e + 1] * x[index[e + 1]];
      if (e < length) even += loose[e] * x[index[e]];
      out[at + lane] += factor * (even + odd);
      index += length, loose += length;
    }
    if (kind == RECUR && sums && slice % FLUSH_RUNS == FLUSH_RUNS - 1) NAME(flush)(sketch, sums);
  }
  if (kind == RECUR && sums) NAME(flush)(sketch, sums);
}

/* out = (L D U)^-1 in; the two may be the same. */
TARGET void NAME(precondition)(const Packed *op, const scalar *in, scalar *out) {
  NAME(sweep)(LOWER, &op->lower, out, out, NULL, in, NULL, NULL, NULL);
  NAME(sweep)(UPPER, &op->upper, out, out, NULL, NULL, op->pivots, NULL, NULL);
}

/* The RECUR sweep with all of A. The halo travels while this rank's own columns are done. */
static TARGET int NAME(product)(const Packed *op, const scalar *x, scalar *out, const scalar *c,
                                const scalar *p, const scalar *q, const Sketch *sketch, wide *sums) {
  scalar *outbox = op->outbox;
  for (int64_t i = 0; i < op->sends; i++) outbox[i] = x[op->send_from[i]];
  if (op->messages && op->start_all(op->messages, op->requests)) return 1;
  NAME(sweep)(RECUR, &op->own, x, out, c, p, q, sketch, sums);
  if (op->messages && op->wait_all(op->messages, op->requests, op->statuses)) return 1;
  NAME(sweep)(ADD, &op->ghost, op->inbox, out, c, NULL, NULL, NULL, NULL);
  return 0;
}

/* For j in [k, k + count): B[j+1] = c[0] op B[j] + c[1] B[j] + c[2] B[j-1], with the next three c,
   and sums[j-k] += S B[j+1]. A vector is whole only once its halo is in, so it is sketched by the
   step that reads it next. Returns nonzero if MPI failed. */
TARGET int NAME(steps)(const Packed *op, scalar *B, int64_t stride, int64_t k, int64_t count,
                       const scalar *c, const Sketch *sketch, wide *sums) {
#ifdef __x86_64__
  /* The front of a spreading sparse vector is full of subnormals, which are slow. */
  const unsigned mode = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(mode | 0x8040);
#endif
  static const scalar plain[3] = {1, 0, 0};
  int failed = 0;
  for (int64_t i = 0; i < count && !failed; i++, c += 3) {
    scalar *b = B + (k + i) * stride, *next = b + stride, *previous = c[2] != 0 ? b - stride : b;
    wide *pending = i ? sums + (i - 1) * sketch->size : NULL;
    if (op->side == LEFT_FACTORS) {
      failed = NAME(product)(op, b, next, plain, b, b, sketch, pending);
      NAME(precondition)(op, next, next);
      NAME(recur)(op->length, next, b, previous, c, sketch, NULL);
    } else {
      if (op->side == RIGHT_FACTORS) NAME(precondition)(op, b, op->work);
      const scalar *x = op->side == RIGHT_FACTORS ? op->work : b;
      failed = NAME(product)(op, x, next, c, b, previous, sketch, pending);
    }
  }
  NAME(recur)(op->length, B + (k + count) * stride, NULL, NULL, NULL, sketch,
              sums + (count - 1) * sketch->size);
#ifdef __x86_64__
  __builtin_ia32_ldmxcsr(mode);
#endif
  return failed;
}

/* Between the rank's rows, in double precision, and their places in a packed vector. */
TARGET void NAME(narrow_rows)(int64_t length, const int32_t *row_at, const wide *in, scalar *out) {
  for (int64_t i = 0; i < length; i++) out[i] = row_at[i] < 0 ? 0 : in[row_at[i]];
}

TARGET void NAME(widen_rows)(int64_t n, const int32_t *place, const scalar *in, double factor,
                             wide *out) {
  for (int64_t i = 0; i < n; i++) out[i] = factor * (wide)in[place[i]];
}

#undef PICK1
#undef PICK
