/* What turns a prolongator and its products into the next level. */

/* The matrix whose row i has `width` weights, or else a one, in the columns of its group. */
void NAME(group_matrix)(int64_t n, const int32_t *group, int64_t width, const wide *weights, int32_t *starts,
                        int32_t *columns, wide *values) {
  int32_t used = starts[0] = 0;
  for (int64_t i = 0; i < n; starts[++i] = used)
    for (int32_t c = 0; c < width && group[i] >= 0; c++, used++)
      columns[used] = width * group[i] + c, values[used] = weights ? weights[i * width + c] : 1;
}

/* A^T, of `width` rows. `starts` has width + 2 zeros. */
void NAME(transpose)(const CSR *A, int64_t width, int32_t *starts, int32_t *columns, wide *values) {
  for (int32_t e = 0; e < A->starts[A->rows]; e++) starts[A->columns[e] + 2]++;
  for (int64_t j = 0; j < width; j++) starts[j + 2] += starts[j + 1];
  for (int32_t i = 0; i < A->rows; i++)
    for (int32_t e = A->starts[i]; e < A->starts[i + 1]; e++) {
      const int32_t at = starts[A->columns[e] + 1]++;
      columns[at] = i, values[at] = ((const wide *)A->values)[e];
    }
}

/* out += the diagonal of P^H diag(sizes) P */
void NAME(restrict_sizes)(const CSR *P, const double *sizes, double *out) {
  const wide *values = P->values;
  for (int32_t i = 0; i < P->rows; i++)
    for (int32_t e = P->starts[i]; e < P->starts[i + 1]; e++) out[P->columns[e]] += creal(CONJ(values[e]) * values[e]) * sizes[i];
}

/* The arrays of a Prolongator. Place i holds row row_at[i] of P, and column j is at coarse[j]. */
void NAME(pack_prolongator)(const CSR *P, int64_t length, const int32_t *row_at, const int32_t *coarse, int32_t *starts,
                            int32_t *places, stored *weights) {
  int32_t used = starts[0] = 0;
  for (int64_t i = 0; i < length; starts[++i] = used) {
    if (row_at[i] < 0) continue;
    for (int32_t e = P->starts[row_at[i]]; e < P->starts[row_at[i] + 1]; e++, used++)
      places[used] = coarse[P->columns[e]], weights[used] = ((const wide *)P->values)[e];
  }
}

/* Sums the pieces into n rows. The columns below n go to `near`, which stores its whole diagonal, and the rest
   to `far`. Those are renumbered without gaps, and `ghosts` lists their old numbers less n, of which there may
   be `candidates`. Both results have room for all entries. Returns the count of ghosts, or -1 without memory. */
int64_t NAME(merge_rows)(int64_t count, const Piece *pieces, int64_t n, int64_t candidates, const CSR *near,
                         const CSR *far, int32_t *ghosts) {
  const int64_t width = n + candidates;
  int64_t total = 0, kept = 0;
  for (int64_t p = 0; p < count; p++) total += pieces[p].A.rows;
  /* The rows that are summed into each one form a linked list, which 0 ends. */
  struct { int32_t piece, row, next; } *links = malloc((total + 1) * sizeof *links);
  int32_t *head = calloc(n + 2 * width + 1, sizeof *head);
  NAME(Row) row = {.sums = calloc(width + 1, sizeof(wide))};
  if (!(links && head && row.sums)) return free(links), free(head), free(row.sums), -1;
  row.seen = head + n, row.near = row.seen + width;
  for (int32_t p = count - 1, link = 1; p >= 0; p--)
    for (int32_t i = pieces[p].A.rows - 1; i >= 0; i--, link++) {
      const int64_t target = pieces[p].targets ? pieces[p].targets[i] : i;
      links[link].piece = p, links[link].row = i, links[link].next = head[target], head[target] = link;
    }
  int32_t *starts[2] = {(int32_t *)near->starts, (int32_t *)far->starts}, used[2] = {0};
  int32_t *columns[2] = {(int32_t *)near->columns, (int32_t *)far->columns};
  wide *values[2] = {(wide *)near->values, (wide *)far->values};
  starts[0][0] = starts[1][0] = 0;
  for (int32_t i = 0; i < n; i++) {
    row.found = 0, row.mark = i + 1;
    NAME(meet)(&row, i);
    for (int32_t link = head[i]; link; link = links[link].next) {
      const CSR *A = &pieces[links[link].piece].A;
      const int32_t begin = A->starts[links[link].row], length = A->starts[links[link].row + 1] - begin;
      row.group = pieces[links[link].piece].numbers;
      NAME(add_plain)(&row, A->columns + begin, (const wide *)A->values + begin, length);
    }
    sort(row.near, row.found);
    for (int32_t k = 0; k < row.found; k++) {
      const int32_t j = row.near[k], part = j >= n;
      columns[part][used[part]] = j, values[part][used[part]++] = row.sums[j], row.sums[j] = 0;
    }
    starts[0][i + 1] = used[0], starts[1][i + 1] = used[1];
  }
  for (int32_t j = n; j < width; j++)
    if (row.seen[j]) ghosts[kept] = j - n, row.seen[j] = kept++;
  for (int32_t e = 0; e < used[1]; e++) columns[1][e] = row.seen[columns[1][e]];
  return free(links), free(head), free(row.sums), kept;
}
