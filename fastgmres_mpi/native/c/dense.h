/* Passes over a tall block V, whose vectors are its rows. Each reads V once, four rows at a time,
   to serve one or two vectors. `combine` goes backwards, to meet what `dots` left in the cache. */
#define CHUNK 2048

INLINE void NAME(dots_tile)(int64_t n, int rows, const scalar *V, int64_t stride, int count,
                            const scalar *X, scalar *out, int64_t m) {
  vec sums[4][2] = {0};
  int64_t e = 0;
  for (; e + LANES <= n; e += LANES)
    UNROLLED for (int i = 0; i < rows; i++)
      UNROLLED for (int p = 0; p < count; p++)
        sums[i][p] = plus(sums[i][p], conjugate(AT(V + i * stride + e)), AT(X + p * stride + e));
  UNROLLED for (int i = 0; i < rows; i++)
    UNROLLED for (int p = 0; p < count; p++) {
      scalar lanes[LANES], sum = 0;
      AT(lanes) = sums[i][p];
      for (int l = 0; l < LANES; l++) sum += lanes[l];
      for (int64_t t = e; t < n; t++) sum += CONJ(V[i * stride + t]) * X[p * stride + t];
      out[p * m + i] += sum;
    }
}

/* out[p][i] += V[i]^H V[m - count + p] */
TARGET void NAME(dots)(int64_t n, int64_t m, const scalar *V, int64_t stride, int64_t count,
                       scalar *out) {
  for (int64_t at = 0; at < n; at += 4 * CHUNK) {
    const int64_t length = LEAST(4 * CHUNK, n - at);
    const scalar *X = V + (m - count) * stride + at;
    int64_t i = 0;
    if (count == 2)
      for (; i + 4 <= m; i += 4)
        NAME(dots_tile)(length, 4, V + i * stride + at, stride, 2, X, out + i, m);
    for (; i < m; i++)
      for (int p = 0; p < count; p++)
        NAME(dots_tile)(length, 1, V + i * stride + at, stride, 1, X + p * stride, out + p * m + i, m);
  }
}

INLINE void NAME(combine_tile)(int64_t n, int rows, const scalar *V, int64_t stride, int count,
                               const scalar *weights, int64_t m, scalar (*sums)[CHUNK]) {
  vec w[4][2];
  UNROLLED for (int i = 0; i < rows; i++)
    UNROLLED for (int p = 0; p < count; p++) w[i][p] = spread(weights[p * m + i]);
  int64_t e = 0;
  for (; e + LANES <= n; e += LANES) {
    vec v[4];
    UNROLLED for (int i = 0; i < rows; i++) v[i] = AT(V + i * stride + e);
    UNROLLED for (int p = 0; p < count; p++) {
      vec sum = AT(sums[p] + e);
      UNROLLED for (int i = 0; i < rows; i++) sum = plus(sum, w[i][p], v[i]);
      AT(sums[p] + e) = sum;
    }
  }
  for (; e < n; e++)
    for (int p = 0; p < count; p++)
      for (int i = 0; i < rows; i++) sums[p][e] += weights[p * m + i] * V[i * stride + e];
}

/* out[p] = sum of weights[p][i] V[i]. The rows of out may be rows of V. */
TARGET void NAME(combine)(int64_t n, int64_t m, const scalar *V, int64_t stride, int64_t count,
                          const scalar *weights, scalar *out) {
  scalar sums[2][CHUNK] __attribute__((aligned(64)));
  for (int64_t at = (n - 1) / CHUNK * CHUNK; at >= 0; at -= CHUNK) {
    const int64_t length = LEAST(CHUNK, n - at);
    for (int p = 0; p < count; p++) memset(sums[p], 0, length * sizeof(scalar));
    int64_t i = 0;
    for (; i + 4 <= m; i += 4) {
      const scalar *rows = V + i * stride + at;
      if (count == 2) NAME(combine_tile)(length, 4, rows, stride, 2, weights + i, m, sums);
      else NAME(combine_tile)(length, 4, rows, stride, 1, weights + i, m, sums);
    }
    for (; i < m; i++)
      for (int p = 0; p < count; p++)
        NAME(combine_tile)(length, 1, V + i * stride + at, stride, 1, weights + p * m + i, m, sums + p);
    for (int p = 0; p < count; p++) memcpy(out + p * stride + at, sums[p], length * sizeof(scalar));
  }
}
