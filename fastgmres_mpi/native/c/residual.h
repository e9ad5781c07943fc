/* All that the check of x needs from A, in one pass. */

/* For each of `count` right-hand sides, r = b - A x and sizes = |A| |x| + |b|. Their vectors follow each
   other, and `far` has `ghosts` entries of each x. `sizes` may be NULL. Each gets five `measures`: the
   sums of the squares of r, b, x and the sizes, and the largest |r| / size. That is infinite at a NaN. */
void NAME(residual_terms)(const CSR *own, const CSR *ghost, int64_t count, int64_t ghosts, const wide *b, const wide *x,
                          const wide *far, wide *r, double *sizes, double *measures) {
  const wide *near_values = own->values, *far_values = ghost->values;
  const int64_t n = own->rows;
  for (int64_t k = 0; k < count; k++, b += n, x += n, far += ghosts, r += n, measures += 5) {
    double of_r = 0, of_b = 0, of_x = 0, of_sizes = 0, largest = 0;
    for (int64_t i = 0; i < n; i++) {
      wide sum = 0;
      double size = ABS(b[i]);
      of_b += size * size, of_x += creal(CONJ(x[i]) * x[i]);
      for (int32_t e = own->starts[i]; e < own->starts[i + 1]; e++) {
        const wide term = near_values[e] * x[own->columns[e]];
        sum += term, size += ABS(term);
      }
      for (int32_t e = ghost->starts[i]; e < ghost->starts[i + 1]; e++) {
        const wide term = far_values[e] * far[ghost->columns[e]];
        sum += term, size += ABS(term);
      }
      const double left = ABS(r[i] = b[i] - sum);
      of_r += left * left, of_sizes += size * size;
      if (left != 0 && !(left < largest * size)) largest = left / size < INFINITY ? left / size : INFINITY;
      if (sizes) sizes[k * n + i] = size;
    }
    measures[0] = of_r, measures[1] = of_b, measures[2] = of_x, measures[3] = of_sizes, measures[4] = largest;
  }
}
