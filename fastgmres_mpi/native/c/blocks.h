/* The blocks of a matrix that has several unknowns at each node. */

/* Tries each size of node up to `largest`, and each phase, on one node from each of the `windows` on.
   A node begins where the global row, counted from `first`, leaves the phase as its remainder.
   counts[size][phase] grows by the nonzero blocks, their nonzeros, those of the diagonal block, and
   those of its longest column. `seen` has a zero for each row, and two more. */
void NAME(count_blocks)(const CSR *A, int64_t first, int64_t largest, int64_t count, const int32_t *windows,
                        int32_t *seen, double *counts) {
  enum { LONGEST_ROW = 1000 };
  int32_t stamp = 0;
  for (uint32_t size = 2; size <= largest; size++)
    for (int64_t w = 0; w < count && windows[w] + 2 * size <= A->rows + 1; w++)
      for (uint32_t row = windows[w]; row < windows[w] + size; row++) {
        const uint32_t shift = size - row % size, own = (row + shift) / size;
        int32_t blocks = 0, entries = 0, inner = 0, longest = 0, in_column[size];
        memset(in_column, 0, sizeof in_column);
        stamp++;
        for (uint32_t i = row; i < row + size; i++)
          for (int32_t e = A->starts[i]; e < LEAST(A->starts[i + 1], A->starts[i] + LONGEST_ROW); e++) {
            if (((const wide *)A->values)[e] == 0) continue;
            const uint32_t node = (A->columns[e] + shift) / size;
            blocks += seen[node] != stamp, entries++, seen[node] = stamp;
            if (node == own) inner++, longest += ++in_column[A->columns[e] - row] > longest;
          }
        double *out = counts + 4 * (size * largest + (first + row) % size);
        out[0] += blocks, out[1] += entries, out[2] += inner, out[3] += longest;
      }
}

/* Gauss-Jordan elimination with row pivoting on [D I], of k rows. Returns nonzero if D is singular. */
static int NAME(eliminate)(int k, wide *work) {
  const int width = 2 * k;
  double sizes[k];
  for (int c = 0; c < k; c++) sizes[c] = 0;
  for (wide *row = work; row < work + k * width; row += width) {
    double size = 0;
    for (int c = 0; c < k; c++) size = ABS(row[c]) > size ? ABS(row[c]) : size;
    if (!(size > 0)) return 1;
    for (int c = 0; c < width; c++) row[c] /= size;
    for (int c = 0; c < k; c++) sizes[c] = ABS(row[c]) > sizes[c] ? ABS(row[c]) : sizes[c];
  }
  for (int c = 0; c < k; c++) {
    wide *top = work + c * width, *best = top;
    for (wide *row = top; row < work + k * width; row += width) best = ABS(row[c]) > ABS(best[c]) ? row : best;
    if (!(ABS(best[c]) > 1e-13 * sizes[c])) return 1;
    const wide factor = 1 / best[c];
    for (int j = c; j < width; j++) {
      const wide entry = best[j] * factor;
      best[j] = top[j], top[j] = entry;
    }
    for (wide *row = work; row < work + k * width; row += width) {
      const wide multiple = row == top ? 0 : row[c];
      for (int j = c; j < width; j++) row[j] -= multiple * top[j];
    }
  }
  return 0;
}

/* The inverses of the diagonal blocks, by rows and one after another. Node n has the rows from
   starts[n] to starts[n + 1]. A singular block gets the inverses of its rows' largest entries in A.
   `column_sums` receives the 1-norms of the blocks' columns, and `coupled` marks the nodes whose
   block is not diagonal. Both start as zeros. */
void NAME(invert_blocks)(const CSR *A, int64_t nodes, const int32_t *starts, wide *inverses,
                         double *column_sums, char *coupled) {
  const wide *values = A->values;
  for (int64_t n = 0; n < nodes; n++) {
    const int32_t first = starts[n], k = starts[n + 1] - first;
    wide work[2 * k * k];
    memset(work, 0, sizeof work);
    for (int32_t r = 0; r < k; r++) {
      work[2 * k * r + k + r] = 1;
      for (int32_t e = A->starts[first + r]; e < A->starts[first + r + 1] && A->columns[e] < first + k; e++) {
        const int32_t c = A->columns[e] - first;
        if (c < 0) continue;
        work[2 * k * r + c] = values[e];
        column_sums[first + c] += ABS(values[e]);
        coupled[n] |= c != r && values[e] != 0;
      }
    }
    const int singular = NAME(eliminate)(k, work);
    for (int32_t r = 0; r < k; r++, inverses += k) {
      for (int32_t c = 0; c < k; c++) inverses[c] = singular ? 0 : work[2 * k * r + k + c];
      if (!singular) continue;
      double size = 0;
      for (int32_t e = A->starts[first + r]; e < A->starts[first + r + 1]; e++) size = fmax(size, ABS(values[e]));
      inverses[r] = size > 0 ? 1 / size : 1;
    }
  }
}

/* Each node's rows times its inverse, in dense blocks. Blocks of zeros are left out, but for the
   diagonal ones of a `square` matrix. Column j is in the block `block_of[j]`, and block b has the
   columns from edges[b] to edges[b + 1]. Returns 1 if `room` is too small, and -1 without memory. */
int64_t NAME(scale_blocks)(const CSR *A, int64_t nodes, const int32_t *starts, const wide *inverses,
                           int64_t blocks, const int32_t *block_of, const int32_t *edges, int64_t square,
                           int64_t room, int32_t *out_starts, int32_t *out_columns, wide *out_values) {
  const wide *values = A->values;
  int32_t *seen = calloc(3 * blocks + 1, sizeof *seen), *place = seen + blocks, *found = place + blocks;
  if (!seen) return -1;
  int64_t used = 0;
  for (int32_t n = 0; n < nodes; n++) {
    const int32_t first = starts[n], k = starts[n + 1] - first;
    int32_t count = 0, width = 0;
    if (square) seen[n] = n + 1, found[count++] = n;
    for (int32_t e = A->starts[first]; e < A->starts[first + k]; e++) {
      const int32_t b = block_of[A->columns[e]];
      if (seen[b] == n + 1 || values[e] == 0) continue;
      int32_t at = count++;
      for (; at > 0 && found[at - 1] > b; at--) found[at] = found[at - 1];
      found[at] = b, seen[b] = n + 1;
    }
    for (int32_t f = 0; f < count; f++) place[found[f]] = width - edges[found[f]], width += edges[found[f] + 1] - edges[found[f]];
    if (used + (int64_t)k * width > room) return free(seen), 1;
    wide *out = out_values + used;
    memset(out, 0, (size_t)k * width * sizeof *out);
    for (int32_t r = 0; r < k; r++) {
      for (int32_t e = A->starts[first + r]; e < A->starts[first + r + 1]; e++) {
        if (values[e] == 0) continue;
        const int32_t j = A->columns[e], at = place[block_of[j]] + j;
        for (int32_t i = 0; i < k; i++) out[i * width + at] += inverses[i * k + r] * values[e];
      }
      for (int32_t f = 0; f < count; f++)
        for (int32_t j = edges[found[f]]; j < edges[found[f] + 1]; j++) out_columns[used++] = j;
      out_starts[first + r + 1] = used;
    }
    inverses += k * k;
  }
  return free(seen), 0;
}
