/* What runs once for a matrix: the look at its pattern, ILU(0) and packing. */
#include "common.h"

typedef struct {
  int64_t rows;
  const int32_t *starts, *columns;
  const void *values; /* double, real or complex */
} CSR;

/* 0: portable, 1: AVX2, 2: AVX-512 */
int best_isa(void) {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    return 2;
  if (__builtin_cpu_supports("avx2")) return 1;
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

/* Rows of one level depend on no other of it, in L or in U. `level` starts as zeros.
   `before` receives the length of each row of L. */
void levels(const CSR *A, int32_t *level, int32_t *before) {
  for (int32_t i = 0; i < A->rows; i++) {
    int32_t e = A->starts[i], own = level[i];
    for (; e < A->starts[i + 1] && A->columns[e] < i; e++)
      if (level[A->columns[e]] >= own) own = level[A->columns[e]] + 1;
    before[i] = e - A->starts[i];
    for (; e < A->starts[i + 1]; e++)
      if (level[A->columns[e]] <= own) level[A->columns[e]] = own + 1;
    level[i] = own;
  }
}

enum { WHOLE, GHOSTS, BELOW, ABOVE };

/* The diagonals that the entries of one slice lie on, in an open hash table. */
enum { TABLE = 2048, MOST_DIAGONALS = TABLE / 2 };
typedef struct {
  int count;
  struct { int32_t offset, entries, cell, slot; } found[MOST_DIAGONALS];
  int16_t cells[TABLE]; /* 1 + index into found */
} Diagonals;

/* Counts an entry and returns its diagonal, or -1 if the table is full. */
static inline int count_entry(Diagonals *d, int32_t offset) {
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
#include "ilu.h"
#include "pack.h"
#undef TYPE
#undef scalar
#undef wide

#define TYPE complex64
#define scalar float _Complex
#define wide double _Complex
#include "ilu.h"
#include "pack.h"
