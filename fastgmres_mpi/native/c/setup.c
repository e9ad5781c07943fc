/* What runs once for a matrix: the look at its pattern, triangular factors and packing. */
#include <signal.h>

#include "common.h"

/* The signal's next delivery restores its default action, even while Python can run no handler. */
void handle_once(int64_t number) {
  struct sigaction action;
  if (sigaction(number, NULL, &action)) return;
  action.sa_flags |= SA_RESETHAND;
  sigaction(number, &action, NULL);
}

/* So that the loader can hold its mirrors of the structs against them. Zero for an unknown name. */
int64_t struct_size(const char *name) {
#define KNOWN(type) if (!strcmp(name, #type)) return sizeof(type);
  KNOWN(Sketch) KNOWN(CSR) KNOWN(Sliced) KNOWN(Messages) KNOWN(Matrix) KNOWN(Triangles) KNOWN(Map)
  KNOWN(Operator) KNOWN(Level) KNOWN(QR) KNOWN(Sum) KNOWN(Chain) KNOWN(Overlap)
  KNOWN(Hessenberg) KNOWN(Arnoldi) KNOWN(GaussSeidel) KNOWN(Smoother) KNOWN(Dense) KNOWN(Prolongator)
  KNOWN(Marks) KNOWN(Transposed) KNOWN(Scaled) KNOWN(Transport) KNOWN(Routes) KNOWN(Equations) KNOWN(Piece)
  return 0;
}

/* 0: portable, 1: AVX2, 2: AVX-512 */
int best_isa(void) {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    return 2;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 1;
#endif
  return 0;
}

/* The least p for which most rows have the shape of the row p below them; 0 if there is none. */
int64_t period(const CSR *A) {
  enum { LONGEST = 8, SAMPLES = 256 };
  if (A->rows <= LONGEST) return 1;
  int best = 0, best_alike = SAMPLES / 3;
  for (int p = 1; p <= LONGEST; p++) {
    int alike = 0;
    for (int sample = 0; sample < SAMPLES; sample++) {
      const int64_t row = bucket(mix(0, sample + 1), A->rows - LONGEST);
      const int32_t *a = A->columns + A->starts[row], *b = A->columns + A->starts[row + p];
      const int length = A->starts[row + 1] - A->starts[row];
      int same = length == A->starts[row + p + 1] - A->starts[row + p];
      for (int e = 0; same && e < length; e++) same = b[e] - a[e] == p;
      alike += same;
    }
    if (alike > best_alike + best_alike / 8) best = p, best_alike = alike;
  }
  return best;
}

/* Whether the only rows within RUN of each other that A couples are next-door ones. */
int64_t is_chained(const CSR *A) {
  for (int32_t i = 0; i < A->rows; i++) {
    int near = 0;
    for (int32_t e = A->starts[i]; e < A->starts[i + 1]; e++) near |= (uint32_t)(abs(A->columns[e] - i) - 2) < RUN - 2;
    if (near) return 0;
  }
  return 1;
}

/* Numbers the runs of up to `longest` rows that have the same columns. Returns how many there are. */
int64_t nodes(const CSR *A, int64_t longest, int32_t *node) {
  int32_t count = 0;
  for (int32_t i = 0, first = 0; i < A->rows; node[i++] = count) {
    const int32_t *starts = A->starts, length = starts[i + 1] - starts[i];
    const int alike = i && i - first < longest && length == starts[i] - starts[i - 1] &&
                      !memcmp(A->columns + starts[i], A->columns + starts[i - 1], length * sizeof(int32_t));
    if (!alike) first = i, count++;
  }
  return count;
}

/* Rows of one level depend on no other of it, in L or in U. `level` starts as zeros. Returns how many there are.
   Rows whose parts in L and in U are alike in length get the same `shape`. */
int64_t levels(const CSR *A, int32_t *level, int32_t *shape) {
  int32_t count = 0;
  for (int32_t i = 0; i < A->rows; i++) {
    int32_t e = A->starts[i], own = level[i];
    for (; e < A->starts[i + 1] && A->columns[e] < i; e++)
      if (level[A->columns[e]] >= own) own = level[A->columns[e]] + 1;
    shape[i] = LEAST(e - A->starts[i], 255) * 256 + LEAST(A->starts[i + 1] - e, 255);
    for (; e < A->starts[i + 1]; e++)
      if (level[A->columns[e]] <= own) level[A->columns[e]] = own + 1;
    level[i] = own, count = own < count ? count : own + 1;
  }
  return count;
}

/* Where the items of each key begin in a sorted list, in which each key's are padded to a multiple of `unit`. */
static int32_t *starts_of_keys(int64_t n, const int32_t *keys, int unit) {
  int32_t largest = 0;
  for (int64_t i = 0; i < n; i++) largest = keys[i] > largest ? keys[i] : largest;
  int32_t *starts = calloc(largest + 2, sizeof *starts);
  for (int64_t i = 0; starts && i < n; i++) starts[keys[i] + 1]++;
  for (int32_t k = 0; starts && k <= largest; k++) starts[k + 1] = starts[k] + (starts[k + 1] + unit - 1) / unit * unit;
  return starts;
}

/* Places n rows by group, and then by shape. Each group starts a new slice. Returns -1 without memory. */
int64_t place_groups(int64_t n, const int32_t *group, const int32_t *shape, int32_t *place) {
  int32_t *of_shape = starts_of_keys(n, shape, 1), *of_group = starts_of_keys(n, group, RUN);
  int32_t *order = malloc((n + 1) * sizeof *order);
  const int has_room = of_shape && of_group && order;
  for (int64_t i = 0; has_room && i < n; i++) order[of_shape[shape[i]]++] = i;
  for (int64_t k = 0; has_room && k < n; k++) place[order[k]] = of_group[group[order[k]]]++;
  return free(of_shape), free(of_group), free(order), has_room - 1;
}

enum { WHOLE, GHOSTS, BELOW, ABOVE };

/* Whether the slices from `first`, each `words` long, can be done together. */
static int is_gang(const int32_t *first, int64_t words, int64_t part) {
  const int step = part == ABOVE ? -RUN : RUN;
  const int64_t low = part == ABOVE ? first[0] + (GANG - 1) * step : first[0];
  for (int g = 0; g < GANG; g++) {
    const int32_t *slice = first + g * words;
    if (slice[1] != first[1] || slice[2] || slice[3]) return 0;
    for (int64_t w = HEADER; w < words; w += 2) {
      if (slice[w] != first[w] + g * step) return 0;
      const int reads_gang = slice[w] + RUN > low && slice[w] < low + GANG * RUN;
      if (part >= BELOW && reads_gang) return 0;
    }
  }
  return 1;
}

/* If the GANG slices that end at `end` form a gang, rewrites them as one. Returns the new end. */
static int32_t *merge_gang(int32_t *first, int32_t *end, int64_t part) {
  enum { WIDEST = 256 };
  const int64_t diagonals = first[1], words = HEADER + 2 * diagonals;
  if (!diagonals || diagonals > WIDEST || end - first != GANG * words || !is_gang(first, words, part))
    return end;
  int32_t gang[2 + (1 + GANG) * WIDEST];
  gang[1] = -diagonals;
  for (int g = 0; g < GANG; g++) {
    const int32_t *slice = first + (part == ABOVE ? GANG - 1 - g : g) * words;
    if (!g) gang[0] = slice[0];
    for (int64_t d = 0; d < diagonals; d++) {
      if (!g) gang[2 + (1 + GANG) * d] = slice[HEADER + 2 * d];
      gang[3 + (1 + GANG) * d + g] = slice[HEADER + 2 * d + 1];
    }
  }
  memcpy(first, gang, (2 + (1 + GANG) * diagonals) * sizeof *gang);
  return first + 2 + (1 + GANG) * diagonals;
}

/* The diagonals that the entries of one slice lie on, in an open hash table. */
enum { TABLE = 2048, MOST_DIAGONALS = TABLE / 2 };
typedef struct {
  int count;
  struct { int32_t offset, entries, cell, slot; } found[MOST_DIAGONALS];
  int16_t cells[TABLE]; /* 1 + index into found */
} Diagonals;

/* Counts an entry and returns its diagonal, or -1 if the table is full. */
static inline int count_entry(Diagonals *d, int32_t offset, int likely) {
  if (likely < d->count && d->found[likely].offset == offset) return d->found[likely].entries++, likely;
  uint32_t cell = (uint32_t)offset * 0x9E3779B1u >> 21;
  while (d->cells[cell] && d->found[d->cells[cell] - 1].offset != offset) cell = (cell + 1) % TABLE;
  if (!d->cells[cell]) {
    if (d->count == MOST_DIAGONALS) return -1;
    d->found[d->count].offset = offset, d->found[d->count].entries = 0, d->found[d->count].cell = cell;
    d->cells[cell] = ++d->count;
  }
  d->found[d->cells[cell] - 1].entries++;
  return d->cells[cell] - 1;
}

#define NAME(name) JOIN(name, TYPE)

#define TYPE float32
#define scalar float
#define wide double
#include "factors.h"
#include "pack.h"
#undef TYPE
#undef scalar
#undef wide

#define TYPE complex64
#define scalar float _Complex
#define wide double _Complex
#include "factors.h"
#include "pack.h"

/* Fills the offsets of Marks, and returns their count. */
int64_t mark_slices(const Sliced *M, int32_t *offsets) {
  int64_t count = 0;
  int32_t loose = 0;
  for (const int32_t *index = M->index, *header; index < M->index + M->words; count++) {
    offsets[2 * count] = (header = index) - M->index, offsets[2 * count + 1] = loose;
    index = header[1] < 0 ? header + 2 - (1 + GANG) * header[1] : loose_rows_of(header);
    for (int k = header[1] < 0 ? 0 : header[3]; k > 0; k--) loose += index[1], index += 2 + index[1];
  }
  return count;
}

/* One step of a breadth-first search from many rows: a row without a label (-1) takes a neighbour's.
   `far` has the labels of the ghost columns. Returns the number of rows that have got one. */
int64_t grow(const CSR *own, const CSR *ghost, const int32_t *far, int32_t *labels) {
  int64_t grown = 0;
  for (int64_t i = 0; i < own->rows; i++) {
    if (labels[i] >= 0) continue;
    int32_t label = -1;
    for (int32_t e = ghost->starts[i]; e < ghost->starts[i + 1] && label < 0; e++) label = far[ghost->columns[e]];
    for (int32_t e = own->starts[i]; e < own->starts[i + 1] && label < 0; e++) label = labels[own->columns[e]];
    if (label >= 0) labels[i] = -2 - label, grown++; /* held back, or it would run on within this step */
  }
  for (int64_t i = 0; i < own->rows; i++) labels[i] = labels[i] < -1 ? -2 - labels[i] : labels[i];
  return grown;
}
