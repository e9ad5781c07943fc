/* The two ends of moving rows to other places and other ranks. */

/* The listed rows, one after another. Column j of `own` becomes indices[j], and those of `ghost` follow. */
void NAME(gather_rows)(const CSR *own, const CSR *ghost, int64_t count, const int64_t *rows,
                       const int64_t *indices, int64_t *columns, wide *values) {
  for (int64_t k = 0; k < count; k++)
    for (int part = 0; part < 2; part++) {
      const CSR *A = part ? ghost : own;
      const int64_t *renamed = indices + part * own->rows;
      for (int32_t e = A->starts[rows[k]]; e < A->starts[rows[k] + 1]; e++)
        *columns++ = renamed[A->columns[e]], *values++ = ((const wide *)A->values)[e];
    }
}

/* Row i of a rank's new matrix is row rows[i] of what has arrived. Its entries are sorted, and split
   into the columns from `first` on that the rank owns, and the rest. A gap in the diagonal gets a
   zero. `order` is scratch for the longest row, and both `starts` begin with a zero. */
void NAME(place_rows)(int64_t n, const int64_t *rows, const int64_t *starts, const int64_t *columns,
                      const wide *values, int64_t first, int32_t *order, int32_t *own_starts, int32_t *own_columns,
                      wide *own_values, int32_t *far_starts, int64_t *far_columns, wide *far_values) {
  const int64_t *sorted = columns;
  int32_t near = 0, far = 0, sorted_length = 0;
  for (int64_t i = 0; i < n; own_starts[++i] = near, far_starts[i] = far) {
    const int64_t *j = columns + starts[rows[i]];
    const int32_t length = starts[rows[i] + 1] - starts[rows[i]];
    /* The rows of a node often have the same columns. */
    if (length != sorted_length || memcmp(j, sorted, length * sizeof *j)) sorting_order(length, j, order);
    sorted = j, sorted_length = length;
    int has_diagonal = 0;
    for (int32_t e = 0; e < length; e++) {
      const int64_t column = j[order[e]] - first;
      const wide value = values[starts[rows[i]] + order[e]];
      if (!has_diagonal && column > i) own_columns[near] = i, own_values[near++] = 0;
      has_diagonal = column >= i;
      if (column >= 0 && column < n) own_columns[near] = column, own_values[near++] = value;
      else far_columns[far] = column + first, far_values[far++] = value;
    }
    if (!has_diagonal) own_columns[near] = i, own_values[near++] = 0;
  }
}
