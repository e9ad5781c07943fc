/* Zero where A stores no entry. */
void NAME(diagonal)(const CSR *A, wide *out) {
  for (int32_t i = 0; i < A->rows; i++) {
    int32_t e = A->starts[i];
    while (e < A->starts[i + 1] && A->columns[e] < i) e++;
    out[i] = e < A->starts[i + 1] && A->columns[e] == i ? ((const wide *)A->values)[e] : 0;
  }
}

/* ILU(0) as L D U with unit triangles: `lu` gets L and U in A's pattern, `pivots` gets 1 / D.
   `entry_of` is scratch of a row's length, all zero. Returns nonzero at a missing or zero pivot. */
int NAME(ilu)(const CSR *A, wide *lu, wide *pivots, int32_t *diagonal, int32_t *entry_of) {
  const int32_t *starts = A->starts, *columns = A->columns;
  for (int32_t i = 0; i < A->rows; i++) {
    const int32_t begin = starts[i], end = starts[i + 1];
    for (int32_t e = begin; e < end; e++) lu[e] = ((const wide *)A->values)[e], entry_of[columns[e]] = e + 1;
    int32_t e = begin;
    for (; e < end && columns[e] < i; e++) {
      const int32_t j = columns[e];
      const wide entry = lu[e];
      /* What earlier rows left in entry_of is at most `begin`. */
      for (int32_t u = diagonal[j] + 1; u < starts[j + 1]; u++)
        if (entry_of[columns[u]] > begin) lu[entry_of[columns[u]] - 1] -= entry * lu[u];
      lu[e] = entry * pivots[j];
    }
    if (e == end || columns[e] != i || lu[e] == 0) return 1;
    diagonal[i] = e;
    pivots[i] = 1 / lu[e];
    while (++e < end) lu[e] *= pivots[i];
  }
  return 0;
}
