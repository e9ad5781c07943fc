/* Passes over a matrix that has several fields. fields/couplings.py explains the first. */

/* A holds the listed `rows` of a matrix, in rising order. Its weights are the real part of
   a_ij a_ji / (a_ii a_jj), or -1 where that is outside [-1, 1]. Row j of `mirror` has the entries a_ji,
   and `cursor` starts as its starts. `left` and `right` are the inverse diagonal at the matrix's rows
   and columns, and `own` says whether those are the same. Each row's five `sums` grow. */
void NAME(couplings)(const CSR *A, const int32_t *rows, const CSR *mirror, int64_t own, const wide *left,
                     const wide *right, int32_t *cursor, float *weights, double *sums) {
  const wide *values = A->values, *mirrored = mirror->values;
  for (int32_t k = 0; k < A->rows; k++, sums += 5) {
    const int32_t i = rows[k];
    double negative = 0, positive = 0, balance = 0, lead = 0, larger = 0;
    for (int32_t e = A->starts[k]; e < A->starts[k + 1]; e++) {
      const int32_t j = A->columns[e], end = mirror->starts[j + 1];
      int32_t t = cursor[j];
      while (t < end && mirror->columns[t] < i) t++;
      const int found = t < end && mirror->columns[t] == i;
      cursor[j] = t + found;
      const wide here = values[e] * left[i], there = found && !(own && j == i) ? mirrored[t] * right[j] : 0;
      const double c = creal(here * there), w = fabs(c) <= 1 ? c : -1, against = 0.5 * (fabs(w) - w);
      weights[e] = w;
      negative += against, positive += w + against, balance += (w < 0) - 2 * (w > 0);
      lead += c < 0 ? copysign(c * c, creal(here)) : 0;
      larger += copysign(against, ABS(here) - ABS(there));
    }
    sums[0] += negative, sums[1] += positive, sums[2] += balance, sums[3] += lead, sums[4] += larger;
  }
}

/* Marks the rows that have a nonzero off the diagonal. Only the `own` block has a diagonal. */
void NAME(mark_coupled)(const CSR *A, int64_t own, char *coupled) {
  for (int32_t i = 0; i < A->rows; i++)
    for (int32_t e = A->starts[i]; e < A->starts[i + 1] && !coupled[i]; e++)
      coupled[i] = ((const wide *)A->values)[e] != 0 && !(own && A->columns[e] == i);
}

/* Keeps the entries whose row and column have the same label. `starts` begins with a zero. */
void NAME(within_labels)(const CSR *A, const int32_t *of_rows, const int32_t *of_columns,
                         int32_t *starts, int32_t *columns, wide *values) {
  for (int32_t i = 0, used = 0; i < A->rows; starts[++i] = used)
    for (int32_t e = A->starts[i], end = A->starts[i + 1]; e < end; e++) {
      columns[used] = A->columns[e], values[used] = ((const wide *)A->values)[e];
      used += of_columns[A->columns[e]] == of_rows[i];
    }
}
