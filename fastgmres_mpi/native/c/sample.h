/* What a sample of the rows says of a matrix. facts/statistics.py explains each term. */

/* The entry in row i and column j, by bisection. Zero if none is stored. */
static wide NAME(entry)(const CSR *A, int32_t i, int32_t j) {
  int32_t low = A->starts[i], high = A->starts[i + 1];
  while (low < high) {
    const int32_t middle = low + (high - low) / 2;
    if (A->columns[middle] < j) low = middle + 1;
    else high = middle;
  }
  return low < A->starts[i + 1] && A->columns[low] == j ? ((const wide *)A->values)[low] : 0;
}

/* Adds each listed row's terms to `out`, in the order of the fields of Statistics. That of `irregularity` is the
   logarithm of the row's length. Its square follows, and then a one. Rows with nothing off the diagonal are left out. */
void NAME(row_statistics)(const CSR *own, const CSR *ghost, int64_t count, const int64_t *rows, const wide *diagonal,
                          const wide *sums, double *out) {
  enum { LONGEST_ROW = 200, TERMS = 11 };
  const double dominant = 0.8, widest_jump = 5; /* no single entry may outweigh the others, nor may a row below */
  for (int64_t k = 0; k < count; k++) {
    const int32_t i = rows[k];
    double entries = 0, sizes = 0, roots = 0, negative = 0, unlike = 0, both = 0, mirrored = 0, jumps = 0, lean = 0;
    for (int32_t e = own->starts[i]; e < LEAST(own->starts[i + 1], own->starts[i] + LONGEST_ROW); e++) {
      const int32_t j = own->columns[e];
      const wide value = ((const wide *)own->values)[e];
      if (j == i || value == 0) continue;
      const wide mirror = NAME(entry)(own, j, i);
      const double size = ABS(value);
      entries++, sizes += size, mirrored += mirror != 0, lean += j > i ? size : -size;
      unlike += fabs(size - ABS(mirror)), both += size + ABS(mirror);
      if (diagonal[i] == 0 || diagonal[j] == 0) continue;
      const wide c = (value / diagonal[i]) * (mirror / diagonal[j]);
      const double root = sqrt(ABS(c));
      roots += root, negative += creal(c) < 0 ? root : 0;
      jumps += fmin(fabs(log(ABS(diagonal[i] / diagonal[j]))), widest_jump);
    }
    double length = entries, off = sizes;
    for (int32_t e = ghost->starts[i]; e < LEAST(ghost->starts[i + 1], ghost->starts[i] + LONGEST_ROW); e++)
      length += ((const wide *)ghost->values)[e] != 0, off += ABS(((const wide *)ghost->values)[e]);
    const double on = ABS(diagonal[i]), terms[TERMS] = {
        log(fmin(fmax(off / on, 0.1), 100)), log(fmin(fmax(ABS(sums[i]) / (off + on), 1e-4), 1)),
        on > 0 && roots * length < dominant * entries, negative / roots, unlike / both, mirrored / entries,
        jumps / entries, on > 0 ? lean / sizes : 0, log(length), log(length) * log(length), 1};
    for (int t = 0; t < TERMS && entries; t++) out[t] += isfinite(terms[t]) ? terms[t] : 0;
  }
}

/* With s = a_ij / a_ii off the diagonal of the listed rows, `out` gets the sums of the positive s and of |s|,
   and the number of s that are above `like` or below -1. */
void NAME(sign_statistics)(const CSR *own, const CSR *ghost, int64_t count, const int64_t *rows, const wide *diagonal,
                           double like, double *out) {
  for (int64_t k = 0; k < count; k++)
    for (int part = 0; part < 2 && diagonal[rows[k]] != 0; part++) {
      const CSR *A = part ? ghost : own;
      const int32_t i = rows[k];
      for (int32_t e = A->starts[i]; e < LEAST(A->starts[i + 1], A->starts[i] + SAMPLED_ENTRIES); e++) {
        const double s = !part && A->columns[e] == i ? 0 : creal(((const wide *)A->values)[e] / diagonal[i]);
        out[0] += s > 0 ? s : 0, out[1] += fabs(s), out[2] += s > like || s < -1;
      }
    }
}

/* Supposes `size` unknowns at each node. For each listed row, over its 1-norm, out[0] gets the sizes of the sums of its
   entries for each other unknown, and out[1] the sizes of those entries. `ghosts` are counted from the first own row. */
void NAME(cancellation)(const CSR *own, const CSR *ghost, const int64_t *ghosts, int64_t count, const int64_t *rows,
                        int64_t size, double *out) {
  for (int64_t k = 0; k < count; k++) {
    const int64_t i = rows[k];
    wide sums[size];
    double norm = 0, others = 0, left = 0;
    memset(sums, 0, sizeof sums);
    for (int part = 0; part < 2; part++) {
      const CSR *A = part ? ghost : own;
      for (int32_t e = A->starts[i]; e < LEAST(A->starts[i + 1], A->starts[i] + SAMPLED_ENTRIES); e++) {
        const wide value = ((const wide *)A->values)[e];
        const int64_t offset = ((part ? ghosts[A->columns[e]] : A->columns[e]) - i) % size;
        sums[offset < 0 ? offset + size : offset] += value, norm += ABS(value), others += offset ? ABS(value) : 0;
      }
    }
    for (int unknown = 1; unknown < size; unknown++) left += ABS(sums[unknown]);
    if (norm > 0) out[0] += left / norm, out[1] += others / norm;
  }
}

/* One step of a breadth-first search along nonzeros, from the rows from `begin` to `end` of the `queue`, but for any
   that are `barred`. Rows that are newly `reached` join the queue, whose new end is returned. Ghosts are only marked. */
int64_t NAME(spread_from)(const CSR *own, const CSR *ghost, const char *barred, int32_t *queue, int64_t begin, int64_t end,
                          char *reached, char *far) {
  for (int64_t k = begin, stop = end; k < stop; k++) {
    const int32_t i = queue[k];
    if (barred && barred[i]) continue;
    for (int32_t e = own->starts[i]; e < own->starts[i + 1]; e++)
      if (!reached[own->columns[e]] && ((const wide *)own->values)[e] != 0) reached[queue[end++] = own->columns[e]] = 1;
    for (int32_t e = ghost->starts[i]; e < ghost->starts[i + 1]; e++) far[ghost->columns[e]] |= ((const wide *)ghost->values)[e] != 0;
  }
  return end;
}
