/* The small least-squares problem, which every rank solves for itself. Sums run in one fixed order
   on every instruction set, so ranks on different processors get the same bits and the same k. */
#define STRIP (32 / (1 + COMPLEX))

/* a^H b over [from, to), both multiples of STRIP */
INLINE scalar NAME(dot)(const scalar *a, const scalar *b, int64_t from, int64_t to) {
  vec sums[STRIP / LANES] = {0};
  for (int64_t e = from; e < to; e += STRIP)
    UNROLLED for (int p = 0; p < STRIP / LANES; p++)
      sums[p] += times(conjugate(AT(a + e + p * LANES)), AT(b + e + p * LANES));
  UNROLLED for (int half = STRIP / LANES / 2; half; half /= 2)
    UNROLLED for (int p = 0; p < half; p++) sums[p] += sums[p + half];
  scalar lanes[LANES];
  AT(lanes) = sums[0];
  UNROLLED for (int half = LANES / 2; half; half /= 2)
    UNROLLED for (int l = 0; l < half; l++) lanes[l] += lanes[l + half];
  return lanes[0];
}

/* y += a x over [from, to), both multiples of LANES */
INLINE void NAME(axpy)(scalar a, const scalar *x, scalar *y, int64_t from, int64_t to) {
  const vec factor = spread(a);
  for (int64_t e = from; e < to; e += LANES) AT(y + e) += times(factor, AT(x + e));
}

/* Reflector j is zero above row j and has squared norm 2. */
INLINE void NAME(reflect)(const QR *qr, int64_t j, scalar *x) {
  const scalar *u = (scalar *)qr->columns + j * qr->length;
  const int64_t from = j / STRIP * STRIP;
  NAME(axpy)(-NAME(dot)(u, x, from, qr->length), u, x, from, qr->length);
}

INLINE double NAME(norm)(const scalar *x, int64_t n) { return sqrt(creal(NAME(dot)(x, x, 0, n))); }

INLINE void NAME(scale)(scalar *x, int64_t n, double factor) {
  for (int64_t e = 0; e < n; e += LANES) AT(x + e) *= factor;
}

/* Returns the norm that x had. No square overflows or vanishes on the way. */
INLINE double NAME(normalize)(scalar *x, int64_t n) {
  double size = NAME(norm)(x, n), unit = 1;
  if (!(size > 1e-120 && size < 1e120)) {
    unit = size < 1 ? 0x1p-600 : 0x1p600;
    NAME(scale)(x, n, 1 / unit);
    size = NAME(norm)(x, n);
  }
  NAME(scale)(x, n, 1 / size);
  return size * unit;
}

/* Turns column k, already reflected k times, into reflector k, unless the condition would pass the
   limit. The Frobenius norm of 1 / R is kept exactly. */
static TARGET int NAME(accept)(const QR *qr, int64_t k, double limit) {
  const int64_t n = qr->length, most = qr->most;
  scalar *x = (scalar *)qr->columns + k * n, *r = (scalar *)qr->r + k * most, *rhs = qr->rhs;
  scalar *inverses = qr->r_inverse, *inverse = inverses + k * most;
  memcpy(r, x, k * sizeof(scalar));
  memset(x, 0, k * sizeof(scalar));
  const double size = NAME(norm)(x, n), lead = sqrt(creal(CONJ(x[k]) * x[k]));
  const scalar phase = lead > 0 ? x[k] / lead : 1, reciprocal = -CONJ(phase) / size;
  r[k] = -phase * size;

  const int64_t padded = (k / STRIP + 1) * STRIP;
  memset(inverse, 0, padded * sizeof(scalar));
  for (int64_t j = 0; j < k; j++)
    NAME(axpy)(-r[j] * reciprocal, inverses + j * most, inverse, 0, (j / LANES + 1) * LANES);
  inverse[k] = reciprocal;
  const double before = k ? qr->conditions[k] * qr->conditions[k] / k : 0;
  qr->conditions[k + 1] = sqrt((k + 1) * (before + creal(NAME(dot)(inverse, inverse, 0, padded))));
  if (!(qr->conditions[k + 1] <= limit || (k == 0 && size > 0))) return 0;

  x[k] -= r[k];
  NAME(scale)(x, n, 1 / sqrt(size * (size + lead)));
  NAME(reflect)(qr, k, rhs);
  double rest = creal(NAME(dot)(rhs, rhs, padded, n));
  for (int64_t e = k + 1; e < padded; e++) rest += creal(CONJ(rhs[e]) * rhs[e]);
  qr->residuals[k + 1] = sqrt(rest);
  return 1;
}

/* Takes in columns [k, end) until the condition limit or the target stops it. Returns the new k. */
TARGET int64_t NAME(qr_extend)(const QR *qr, int64_t k, int64_t end, double limit, double target) {
  scalar *columns = qr->columns;
  const int64_t n = qr->length;
  while (k < end) {
    /* Four columns stay in the first cache while the reflectors stream past. */
    const int64_t first = k, last = LEAST(k + 4, end);
    for (int64_t c = first; c < last; c++) qr->norms[c] = NAME(normalize)(columns + c * n, n);
    for (int64_t j = 0; j < first; j++)
      for (int64_t c = first; c < last; c++) NAME(reflect)(qr, j, columns + c * n);
    while (k < last) {
      for (int64_t j = first; j < k; j++) NAME(reflect)(qr, j, columns + k * n);
      if (!NAME(accept)(qr, k, limit)) return k;
      if (qr->residuals[++k] <= target) return k;
    }
  }
  return k;
}

/* y = the minimiser over the first k columns */
TARGET void NAME(qr_solve)(const QR *qr, int64_t k, scalar *y) {
  memcpy(y, qr->rhs, k * sizeof(scalar));
  for (int64_t j = k - 1; j >= 0; j--) {
    const scalar *r = (scalar *)qr->r + j * qr->most;
    const scalar value = y[j] / r[j];
    for (int64_t i = 0; i < j; i++) y[i] -= value * r[i];
    y[j] = value / qr->norms[j];
  }
}

#undef STRIP
