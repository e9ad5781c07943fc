/* The parts of coarsening that read a matrix's values. */

/* Fills the arrays of the equations. A diagonal entry below `noise` times its `summed` one, if there are such, is
   replaced by that. Returns bits: 1 if an entry of `own` off the diagonal has the diagonal's sign, 2 for a zero on
   the diagonal, and 4 for a value that is not finite. */
int64_t NAME(survey)(const Equations *A, double *summed, double noise, double dominance) {
  const CSR *own = &A->own, *ghost = &A->ghost;
  const wide *values = own->values, *far = ghost->values;
  double largest = 0;
  int found = 0;
  for (int32_t i = 0; summed && i < own->rows; i++) largest = summed[i] > largest ? summed[i] : largest;
  for (int32_t i = 0; i < own->rows; i++) {
    wide sum = 0;
    double norm = 0;
    int32_t at = own->starts[i], positive = 0, negative = 0;
    for (int32_t e = at, end = own->starts[i + 1]; e < end; e++) {
      sum += values[e], norm += ABS(values[e]), at += own->columns[e] < i;
      positive += creal(values[e]) > 0, negative += creal(values[e]) < 0;
    }
    wide diagonal = at < own->starts[i + 1] && own->columns[at] == i ? values[at] : 0;
    found |= (creal(diagonal) > 0 ? positive : negative) > 1;
    for (int32_t e = ghost->starts[i]; e < ghost->starts[i + 1]; e++) sum += far[e], norm += ABS(far[e]);
    if (summed && !(summed[i] > 0)) summed[i] = largest; /* an unknown that is not used */
    if (summed && ABS(diagonal) <= noise * summed[i]) diagonal = summed[i], sum += summed[i];
    const double size = A->sizes[i] = ABS(diagonal);
    ((wide *)A->diagonal)[i] = diagonal, ((wide *)A->sums)[i] = sum, ((wide *)A->signs)[i] = CONJ(diagonal) / size;
    A->row_norms[i] = norm, A->kept[i] = !((1 + 1 / dominance) * size >= norm);
    found |= 2 * (size == 0) | 4 * !(norm < INFINITY);
  }
  return found;
}

/* Enough of a pivot that neither triangular solve amplifies a constant in row i's own unknown. */
static wide NAME(stable_pivot)(const CSR *A, int32_t i, int32_t block, wide pivot) {
  wide sums[2] = {0};
  for (int32_t e = A->starts[i]; e < A->starts[i + 1]; e++) {
    const int32_t offset = A->columns[e] - i;
    if (offset && (block == 1 || offset % block == 0)) sums[offset > 0] -= ((const wide *)A->values)[e];
  }
  const double lower = creal(sums[0] / pivot), upper = creal(sums[1] / pivot), most = lower > upper ? lower : upper;
  return most > 1 ? most * pivot : pivot;
}

/* From the diagonal to the smoother's pivots: those of a diagonal ILU, but only with the terms that
   enlarge them. So a symmetric matrix gets Gauss-Seidel, which can't amplify, and skew couplings,
   as of pressure to velocity, get the damping that they need. `cursor` starts as A's starts. */
static void NAME(raise_pivots)(const CSR *A, int64_t block, const wide *diagonal, wide *pivots, int32_t *cursor) {
  const int32_t *starts = A->starts, *columns = A->columns;
  const wide *values = A->values;
  for (int32_t i = 0; i < A->rows; i++) {
    if (pivots[i] != diagonal[i]) pivots[i] = NAME(stable_pivot)(A, i, block, pivots[i]);
    const wide inverse = -1 / pivots[i];
    for (int32_t e = starts[i + 1] - 1; columns[e] > i; e--) { /* the diagonal entry stops both loops */
      const int32_t j = columns[e];
      int32_t t = cursor[j];
      while (columns[t] < i) t++;
      cursor[j] = t + (columns[t] == i);
      const wide term = columns[t] == i ? values[t] * (values[e] * inverse) : 0;
      if (creal(term * CONJ(diagonal[j])) > 0) pivots[j] += term;
    }
  }
}

/* The diagonal, enlarged where a sweep would be unstable. Returns -1 without memory.
   Entries in other ranks' columns lag, as in Jacobi's method, and this much keeps that stable (Baker, Falgout, Kolev and
   Yang 2011). Only a matrix with `mixed_signs` can have skew couplings. */
int64_t NAME(smoother_pivots)(const Equations *A, int64_t mixed_signs, wide *pivots) {
  const CSR *ghost = &A->ghost;
  const wide *diagonal = A->diagonal;
  for (int32_t i = 0; i < ghost->rows; i++) {
    double lagging = 0;
    for (int32_t e = ghost->starts[i]; e < ghost->starts[i + 1]; e++) lagging += ABS(((const wide *)ghost->values)[e]);
    pivots[i] = 2 * lagging > A->sizes[i] ? diagonal[i] * (0.5 + lagging / A->sizes[i]) : diagonal[i];
  }
  if (!mixed_signs) return 0;
  int32_t *cursor = starts_of(&A->own);
  if (!cursor) return -1;
  NAME(raise_pivots)(&A->own, A->block, diagonal, pivots, cursor);
  return free(cursor), 0;
}

/* links = minus the symmetric part of diag(signs) A, off the diagonal and between rows of like sign.
   Each row that is `kept` becomes a group of its own, and their number is returned.
   `links` starts as zeros, and `cursor` as A's starts. */
static int64_t NAME(link)(const Equations *graph, const char *kept, double scale, float *links, int32_t *cursor,
                          int32_t *group, Group *groups) {
  const CSR *A = &graph->own, *ghost = &graph->ghost;
  const wide *signs = graph->signs, *sums = graph->sums;
  const double *sizes = graph->sizes;
  int32_t count = 0;
  const int32_t *starts = A->starts, *columns = A->columns;
  const wide *values = A->values;
  for (int32_t i = 0; i < A->rows; i++) {
    const wide own = -0.5 * scale * signs[i];
    float most = 0; /* of all its links, or a row that is bound to another rank would seem to be wide */
    for (int32_t e = ghost->starts[i]; e < ghost->starts[i + 1]; e++)
      most = fmax(most, creal(2 * own * ((const wide *)ghost->values)[e]));
    for (int32_t e = starts[i]; e < starts[i + 1]; e++) {
      const int32_t j = columns[e];
      if (j == i || creal(signs[i] * CONJ(signs[j])) <= 0) continue;
      float link = links[e] + creal(own * values[e]);
      if (j > i) {
        int32_t t = cursor[j];
        while (columns[t] < i) t++; /* the diagonal entry stops it */
        cursor[j] = t + (columns[t] == i);
        if (columns[t] == i) links[t] = link, link += creal(-0.5 * scale * signs[j] * values[t]);
      }
      links[e] = link, most = link > most ? link : most;
    }
    const float size = scale * sizes[i];
    group[i] = kept[i] ? count : -1;
    if (kept[i]) groups[count++] = (Group){size, scale * creal(signs[i] * sums[i]), size < WIDEST * most ? size / most : WIDEST};
  }
  return count;
}

/* Gathers the `kept` rows of a scalar matrix into groups, by `pair_repeatedly`. `found` gets the factor that has scaled
   the groups' sums, and the sum over the rows of their entries in other ranks' columns, each over its diagonal one. */
int64_t NAME(aggregate)(const Equations *graph, const char *kept, int64_t passes, double most, double bound,
                        int32_t *group, Group *groups, double *found) {
  const CSR *A = &graph->own, *ghost = &graph->ghost;
  double largest = 0, cut = 0;
  for (int32_t i = 0; i < A->rows; i++) {
    if (kept[i] && graph->sizes[i] > largest) largest = graph->sizes[i];
    for (int32_t e = ghost->starts[i]; e < ghost->starts[i + 1]; e++) cut += ABS(((const wide *)ghost->values)[e]) / graph->sizes[i];
  }
  found[0] = largest ? 1 / largest : 1, found[1] = cut;
  float *links = calloc(A->starts[A->rows] + 1, sizeof *links);
  int32_t *cursor = starts_of(A);
  int64_t count = -1;
  if (links && cursor) {
    count = NAME(link)(graph, kept, found[0], links, cursor, group, groups);
    count = pair_repeatedly(A, links, group, count, groups, passes, most, bound);
  }
  return free(links), free(cursor), count;
}

/* One row of a product, as it is summed: a block for each group of columns that it has met. */
typedef struct {
  const int32_t *group;
  int32_t *seen, *near, found, mark;
  wide *sums;
} NAME(Row);

static inline void NAME(meet)(NAME(Row) *row, int32_t h) {
  row->near[row->found] = h, row->found += row->seen[h] != row->mark, row->seen[h] = row->mark;
}

static inline void NAME(add_plain)(NAME(Row) *row, const int32_t *columns, const wide *values, int64_t count) {
  for (int64_t e = 0; e < count; e++) {
    const int32_t h = row->group[columns[e]];
    NAME(meet)(row, h), row->sums[h] += values[e];
  }
}

/* Neighbouring entries of one group share the outer product with `left`. */
static inline __attribute__((always_inline)) void NAME(add_weighted)(
    NAME(Row) *row, const int32_t *columns, const wide *values, int64_t count, int64_t width, int64_t trace,
    const wide *restrict left, const wide *restrict right, wide *restrict product) {
  for (int64_t e = 0; e < count;) {
    const int32_t h = row->group[columns[e]];
    wide *restrict block = row->sums + h * (trace ? 1 : width * width);
    NAME(meet)(row, h);
    for (int c = 0; c < width; c++) product[c] = values[e] * right[columns[e] * width + c];
    for (e++; e < count && row->group[columns[e]] == h; e++)
      for (int c = 0; c < width; c++) product[c] += values[e] * right[columns[e] * width + c];
    if (trace)
      for (int c = 0; c < width; c++) *block += left[c] * product[c];
    else
      for (int r = 0; r < width; r++)
        for (int c = 0; c < width; c++) block[r * width + c] += left[r] * product[c];
  }
}

/* L^T A R. L sums the rows that `starts` and `rows` list for each of `count` groups. R sends column j
   to group[j], one of `targets`, or drops it if that is -1.

   With weights, each row of L and R has `width` of them, and each pair of groups gets a block of
   width^2 entries, or with `trace` only the block's trace. A `square` result stores its whole diagonal.
   Returns 1 if there are more than `room` entries, and -1 without memory. */
int64_t NAME(galerkin)(const CSR *A, int64_t count, const int32_t *starts, const int32_t *rows,
                       int64_t targets, const int32_t *group, int64_t square,
                       int64_t width, const wide *left, const wide *right, int64_t trace,
                       int64_t room, int32_t *out_starts, int32_t *out_columns, wide *out_values) {
  const int64_t side = trace ? 1 : width, area = side * side;
  int32_t *integers = calloc(2 * (targets + 1), sizeof *integers);
  wide *scalars = calloc((targets + 1) * area + width, sizeof *scalars);
  if (!(integers && scalars)) return free(integers), free(scalars), -1;
  NAME(Row) row = {group, integers + 1, integers + targets + 1, .sums = scalars + width + area};
  int64_t used = 0, full = 0;
  for (int32_t g = 0; g < count; g++) {
    row.found = 0, row.mark = row.seen[-1] = g + 1; /* so dropped columns are summed, but never listed */
    if (square) NAME(meet)(&row, g);
    for (int32_t m = starts[g]; m < starts[g + 1]; m++) {
      const int64_t i = rows[m], length = A->starts[i + 1] - A->starts[i];
      const int32_t *columns = A->columns + A->starts[i];
      const wide *values = (const wide *)A->values + A->starts[i];
      wide rigid[6]; /* a solid's modes are worth loops of a known length */
      if (!left) NAME(add_plain)(&row, columns, values, length);
      else if (width == 6) NAME(add_weighted)(&row, columns, values, length, 6, trace, left + i * 6, right, rigid);
      else NAME(add_weighted)(&row, columns, values, length, width, trace, left + i * width, right, scalars);
    }
    if ((full = used + row.found * area > room)) break;
    sort(row.near, row.found);
    for (int r = 0; r < side; r++) {
      for (int32_t k = 0; k < row.found; k++) {
        wide *sum = row.sums + row.near[k] * area + r * side;
        if (side == 1) out_columns[used] = row.near[k], out_values[used++] = *sum, *sum = 0;
        else for (int c = 0; c < side; c++) out_columns[used] = row.near[k] * side + c, out_values[used++] = sum[c], sum[c] = 0;
      }
      out_starts[g * side + r + 1] = used;
    }
  }
  return free(integers), free(scalars), full;
}

static inline void NAME(add_product)(NAME(Row) *row, const CSR *A, int32_t i, const CSR *B) {
  for (int32_t e = A->starts[i]; e < A->starts[i + 1]; e++) {
    const wide a = ((const wide *)A->values)[e];
    for (int32_t f = B->starts[A->columns[e]], end = B->starts[A->columns[e] + 1]; f < end; f++)
      NAME(meet)(row, B->columns[f]), row->sums[B->columns[f]] += a * ((const wide *)B->values)[f];
  }
}

/* A B + C D, with `targets` columns and unsorted rows. C may be NULL. It returns as `galerkin` does. */
int64_t NAME(multiply_csr)(const CSR *A, const CSR *B, const CSR *C, const CSR *D, int64_t targets, int64_t room,
                           int32_t *out_starts, int32_t *out_columns, wide *out_values) {
  NAME(Row) row = {.seen = calloc(2 * targets + 1, sizeof(int32_t)), .sums = calloc(targets + 1, sizeof(wide))};
  int64_t used = 0, status = row.seen && row.sums ? 0 : -1;
  for (int32_t i = 0; i < A->rows && !status; i++) {
    row.near = row.seen + targets, row.found = 0, row.mark = i + 1;
    NAME(add_product)(&row, A, i, B);
    if (C) NAME(add_product)(&row, C, i, D);
    if ((status = used + row.found > room)) break;
    for (int32_t k = 0; k < row.found; k++, used++)
      out_values[used] = row.sums[out_columns[used] = row.near[k]], row.sums[row.near[k]] = 0;
    out_starts[i + 1] = used;
  }
  return free(row.seen), free(row.sums), status;
}

/* Turns P = A T into T - omega D^-1 A T, in place, where D has the 1-norms of the rows. Unless `most` is 0,
   row i keeps only its `most` largest entries for its own unknown, and none below `least` times the largest.
   Their sum is kept. */
void NAME(jacobi_step)(const CSR *P, const CSR *T, const Equations *A, double omega, int64_t most, double least) {
  const int64_t block = A->block;
  int32_t *starts = (int32_t *)P->starts, *columns = (int32_t *)P->columns, used = 0;
  wide *values = (wide *)P->values;
  for (int32_t i = 0, e = 0; i < P->rows; starts[++i] = used) {
    const int32_t first = used, t = T->starts[i], width = T->starts[i + 1] - t;
    wide all = 0, kept = 0, factor = -omega * ((const wide *)A->signs)[i] / fmax(A->row_norms[i], A->sizes[i]);
    /* A row keeps at least half of its own aggregate. High contrasts cost a third more cycles otherwise. */
    for (int32_t f = e; most && width && f < starts[i + 1]; f++)
      if (columns[f] == T->columns[t] && ABS(factor * values[f]) > 0.5) factor *= 0.5 / ABS(factor * values[f]);
    for (const int32_t end = starts[i + 1]; e < end; e++) {
      const int32_t j = columns[e], own = width ? j - T->columns[t] : -1; /* T's columns are consecutive */
      const wide value = factor * values[e] + (own >= 0 && own < width ? ((const wide *)T->values)[t + own] : 0);
      if (most && (value == 0 || (block > 1 && j % block != (A->first + i) % block))) continue;
      int32_t to = used++;
      for (; most && to > first && ABS(values[to - 1]) < ABS(value); to--) values[to] = values[to - 1], columns[to] = columns[to - 1];
      values[to] = value, columns[to] = j, all += value;
      if (most && used > first + most) used--;
    }
    while (most && used > first && ABS(values[used - 1]) < least * ABS(values[first])) used--;
    for (int32_t k = first; most && k < used; k++) kept += values[k];
    if (most && 2 * ABS(kept) > ABS(all))
      for (int32_t k = first; k < used; k++) values[k] *= all / kept;
  }
}

/* Two symmetric Gauss-Seidel sweeps for A x = 0, on the n rows and columns from `first` on.
   Returns the energy x^H A x that is left, with each row's sign put right. */
static double NAME(relax_window)(const CSR *A, const wide *diagonal, int64_t first, int64_t n, wide *x) {
  double energy = 0;
  for (int pass = 0; pass <= 4; pass++)
    for (int64_t k = 0; k < n; k++) {
      const int64_t i = pass % 2 ? n - 1 - k : k;
      const wide inverse = 1 / diagonal[first + i];
      wide sum = 0;
      for (int32_t e = A->starts[first + i]; e < A->starts[first + i + 1]; e++)
        if ((uint64_t)(A->columns[e] - first) < (uint64_t)n) sum += ((const wide *)A->values)[e] * x[A->columns[e] - first];
      if (pass < 4) x[i] -= sum * inverse;
      else energy += creal(CONJ(x[i]) * sum * inverse) * ABS(diagonal[first + i]);
    }
  return energy;
}

/* The constant of the weak approximation property, on the n rows from `first` on: how far a smoothed random error is from
   a constant on each of `count` groups, over its energy. `noise` has `period` numbers. Returns -1 without memory. */
double NAME(approximation_constant)(const Equations *A, const int32_t *group, int64_t count, int64_t first, int64_t n,
                                    const double *noise, int64_t period) {
  const double *sizes = A->sizes + first;
  wide *error = calloc(n + 2 * count, sizeof *error), *sums = error + n, *weights = sums + count;
  if (!error) return -1;
  for (int64_t i = 0; i < n; i++) error[i] = noise[i % period] / sqrt(sizes[i]);
  const double energy = NAME(relax_window)(&A->own, A->diagonal, first, n, error);
  group += first;
  for (int64_t i = 0; i < n; i++)
    if (group[i] >= 0) sums[group[i]] += sizes[i] * error[i], weights[group[i]] += sizes[i];
  double distance = 0;
  for (int64_t i = 0; i < n; i++) {
    const wide left = error[i] - (group[i] < 0 ? 0 : sums[group[i]] / creal(weights[group[i]]));
    distance += sizes[i] * creal(CONJ(left) * left);
  }
  return free(error), energy > 0 && energy < INFINITY ? distance / energy : 0;
}
