/* Zero where A stores no entry. */
void NAME(diagonal)(const CSR *A, wide *out) {
  for (int32_t i = 0; i < A->rows; i++) {
    int32_t e = A->starts[i];
    while (e < A->starts[i + 1] && A->columns[e] < i) e++;
    out[i] = e < A->starts[i + 1] && A->columns[e] == i ? ((const wide *)A->values)[e] : 0;
  }
}

/* The rest make L D U with unit triangles: L and U in one pattern, and 1 / D in `pivots`. */

/* Symmetric SOR, in A's pattern, with the rows of a node as one block. That is an elimination which
   keeps only the fill in a pivot's block row and block column. `diagonal` and `entry_of` are scratch of
   a row's length, all zero. Returns nonzero at a missing or zero pivot. */
int NAME(sor_factors)(const CSR *A, const int32_t *node, double omega, wide *lu, wide *pivots,
                      int32_t *diagonal, int32_t *entry_of) {
  const int32_t *starts = A->starts, *columns = A->columns;
  for (int32_t i = 0; i < A->rows; i++) {
    const int32_t begin = starts[i], end = starts[i + 1];
    for (int32_t e = begin; e < end; e++) lu[e] = ((const wide *)A->values)[e], entry_of[columns[e]] = e + 1;
    int32_t e = begin;
    for (; e < end && columns[e] < i; e++) {
      const int32_t j = columns[e];
      const wide entry = lu[e];
      /* What earlier rows left in entry_of is at most `begin`. */
      for (int32_t u = diagonal[j] + 1; u < starts[j + 1] && (node[i] == node[j] || node[columns[u]] == node[j]); u++)
        if (entry_of[columns[u]] > begin) lu[entry_of[columns[u]] - 1] -= entry * lu[u];
      lu[e] = entry * pivots[j];
    }
    if (e == end || columns[e] != i || lu[e] == 0) return 1;
    diagonal[i] = e;
    pivots[i] = omega / lu[e];
    while (++e < end) lu[e] *= pivots[i];
  }
  for (int32_t i = 0; i < A->rows; i++) pivots[i] *= 2 - omega;
  return 0;
}

/* From PETSc's LU of `total` entries: the rows of L by `F`'s starts, and then those of U from the last to
   the first, each ending in 1 / D. Returns nonzero if the entries do not lie so. */
int NAME(lu_factors)(const CSR *F, int64_t total, int32_t *starts, int32_t *columns, wide *lu, wide *pivots) {
  const wide *values = F->values;
  int64_t from = F->starts[F->rows], to = starts[F->rows] = total;
  for (int32_t i = F->rows - 1; i >= 0; i--) {
    int64_t last = from;
    while (last < total && F->columns[last] > i && F->columns[last] < F->rows) last++;
    if (last >= total || F->columns[last] != i) return 1;
    pivots[i] = values[last];
    for (int64_t e = last - 1; e >= from; e--) columns[--to] = F->columns[e], lu[to] = values[e] * pivots[i];
    columns[--to] = i, lu[to] = 1, from = last + 1;
    for (int64_t e = F->starts[i + 1] - 1; e >= F->starts[i]; e--) columns[--to] = F->columns[e], lu[to] = values[e];
    starts[i] = to;
  }
  return to != 0;
}

/* From PETSc's U^T D U, whose rows hold -U and end in 1 / D. `starts` begins as zeros, with one to spare. */
void NAME(cholesky_factors)(const CSR *F, int32_t *starts, int32_t *columns, wide *lu, wide *pivots) {
  const wide *values = F->values;
  for (int32_t i = 0; i < F->rows; i++) {
    starts[i + 2] += starts[i + 1] + F->starts[i + 1] - F->starts[i];
    for (int32_t e = F->starts[i]; e < F->starts[i + 1] - 1; e++) starts[F->columns[e] + 2]++;
  }
  for (int32_t i = 0, *next = starts + 1; i < F->rows; i++) {
    columns[next[i]] = i, lu[next[i]++] = 1, pivots[i] = values[F->starts[i + 1] - 1];
    for (int32_t e = F->starts[i]; e < F->starts[i + 1] - 1; e++) {
      const int32_t j = F->columns[e];
      columns[next[i]] = j, columns[next[j]] = i;
      lu[next[i]++] = -values[e], lu[next[j]++] = -values[e];
    }
  }
}
