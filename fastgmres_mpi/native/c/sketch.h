/* The Clarkson-Woodruff sketch: each row is added, with a random sign, to a random bucket.
   With run = RUN, that many consecutive rows go to consecutive buckets, as one vector addition. */

/* Single-precision sums are emptied this often, before their rounding outgrows the vector's. */
#define FLUSH_RUNS 512

/* Adds one part of a run to `sums`, negated where `signs` has a bit. */
INLINE void NAME(sketch_part)(scalar *sums, bits signs, int part, vec v) {
  mask lane = {0};
  UNROLLED for (int i = 0; i < REALS; i++) lane[i] = part * LANES + i / (1 + COMPLEX);
#if BYTES > 16
  const mask negative = signs << (8 * (bits)sizeof(bits) - 1 - lane);
#else /* no shifts by lane */
  const mask negative = (signs & 1 << lane) == 1 << lane;
#endif
  AT(sums + part * LANES) += (vec)((mask)v ^ (negative & (mask)(-(vec){0})));
}

static TARGET void NAME(flush)(const Sketch *sketch, wide *restrict out) {
  scalar *restrict sums = sketch->sums;
  const int64_t size = sketch->size;
  for (int64_t j = 0; j < size; j++) out[j] += sums[j];
  for (int64_t j = size, wrapped = 0; j < size + RUN; j++) {
    out[wrapped] += sums[j];
    wrapped = wrapped + 1 < size ? wrapped + 1 : 0;
  }
  memset(sums, 0, (size + RUN) * sizeof(scalar));
}

/* w = c[0] w + c[1] x + c[2] previous, unless c is NULL; then out += S w, unless out is NULL. */
TARGET void NAME(recur)(int64_t n, scalar *w, const scalar *x, const scalar *previous,
                        const scalar *c, const Sketch *sketch, wide *out) {
  const Sketch s = *sketch;
  scalar *sums = s.sums;
  const int three_terms = c && (c[1] != 0 || c[2] != 0);
  const vec alpha = spread(c ? c[0] : 1), beta = spread(c ? c[1] : 0), gamma = spread(c ? c[2] : 0);
  for (int64_t i = 0, runs = 0; i < n;) {
    const int64_t row = s.first + i;
    if (s.run == RUN && row % RUN == 0 && i + RUN <= n) {
      const uint64_t h = mix(s.key, row / RUN);
      UNROLLED for (int part = 0; part < PARTS; part++, i += LANES) {
        vec v = AT(w + i);
        if (three_terms)
          AT(w + i) = v = times(alpha, v) + times(beta, AT(x + i)) + times(gamma, AT(previous + i));
        else if (c)
          AT(w + i) = v = times(alpha, v);
        if (out) NAME(sketch_part)(sums + bucket(h, s.size), h & 0xFFFF, part, v);
      }
      if (SINGLE && out && ++runs % FLUSH_RUNS == 0) NAME(flush)(&s, out);
    } else {
      static const real signs[2] = {1, -1};
      const uint64_t h = mix(s.key, s.run == RUN ? row / RUN : row), lane = row & (s.run - 1);
      if (c) w[i] = three_terms ? c[0] * w[i] + c[1] * x[i] + c[2] * previous[i] : c[0] * w[i];
      if (out) sums[bucket(h, s.size) + lane] += signs[h >> lane & 1] * w[i];
      i++;
    }
  }
  if (out) NAME(flush)(&s, out);
}

/* As `steps`, for a Map in the vectors' own precision: sums[i] += S B[k+i+1]. Returns its error. */
TARGET int NAME(mapped_steps)(const Map *map, int64_t n, scalar *B, int64_t stride, int64_t k, int64_t count,
                              const scalar *c, const Sketch *sketch, wide *sums) {
  for (int64_t i = 0; i < count; i++) {
    scalar *b = B + (k + i) * stride;
    const int error = map->apply(map->context, b, b + stride);
    if (error) return error;
    NAME(recur)(n, b + stride, b, k + i ? b - stride : b, c + 3 * i, sketch, sums + i * sketch->size);
  }
  return 0;
}
