/* The set-up of one coarse level: aggregates by repeated pairing, and the Galerkin product.
   The quality of a pair is that of Notay 2012, SIAM J. Sci. Comput. 34(4). */
#include "common.h"

/* Lists the rows of each of `count` groups. `starts` has count + 2 zeros. A negative group is none. */
void members(int64_t n, const int32_t *group, int64_t count, int32_t *starts, int32_t *rows) {
  for (int64_t i = 0; i < n; i++) starts[group[i] + 2] += group[i] >= 0;
  for (int64_t g = 0; g < count; g++) starts[g + 2] += starts[g + 1];
  for (int64_t i = 0; i < n; i++)
    if (group[i] >= 0) rows[starts[group[i] + 1]++] = i;
}

/* A copy, for a cursor in each row. NULL without memory. */
static int32_t *starts_of(const CSR *A) {
  int32_t *copy = malloc((A->rows + 1) * sizeof *copy);
  return copy ? memcpy(copy, A->starts, (A->rows + 1) * sizeof *copy) : NULL;
}

/* Sums over a group's rows, and the most that any one of them outweighs its strongest link. */
typedef struct { float diagonal, excess, width; } Group;

/* In a wide stencil no link is strong, so the bound on quality is at least this times the width. */
#define SLACK 1.6f
/* But a row with no link to speak of must not lift it altogether. */
#define WIDEST 1000
/* A later neighbour must be this much better, so that near ties fall alike and aggregates line up. */
#define TIE 1.1f
/* A group with no free neighbour may join a finished pair, within this share of the bound; but only
   a single row may join one that is this many times heavier, or hubs would swallow all around them. */
#define THIRD 0.5f
#define HEAVIER 4

static inline float in_series(float a, float b) { return a > 0 && b > 0 ? a * (b / (a + b)) : 0; }

/* One pass. Each of `count` groups joins the free neighbour with which it makes the best pair, if
   that is within `bound`. `links` are on the pattern of A. Returns the new count, or -1 without memory.
   `groups` is overwritten as it goes, but only at places up to the group in hand. */
static int64_t pair(const CSR *A, const float *links, int32_t *group, int64_t count, Group *groups,
                    const int32_t *starts, const int32_t *rows, double bound) {
  struct { int32_t joined; float link; } *state = malloc((count + 1) * sizeof *state);
  int32_t *near = malloc((A->starts[A->rows] + 1) * sizeof *near), made = 0;
  if (!(state && near)) return free(state), free(near), -1;
  for (int32_t g = 0; g < count; g++) state[g].joined = -1, state[g].link = 0;
  for (int32_t g = 0; g < count; g++) {
    if (state[g].joined >= 0) continue;
    int32_t found = 0;
    for (int32_t m = starts[g]; m < starts[g + 1]; m++)
      for (int32_t e = A->starts[rows[m]], end = A->starts[rows[m] + 1]; e < end; e++) {
        const int32_t h = group[A->columns[e]];
        if (h < 0 || h == g) continue;
        near[found] = h, found += state[h].link == 0;
        state[h].link += links[e];
      }
    const Group own = groups[g];
    int32_t best[2] = {-1, -1};
    float least[2] = {INFINITY, INFINITY};
    for (int32_t k = 0; k < found; k++) {
      const int32_t h = near[k], taken = state[h].joined >= 0;
      const float link = state[h].link;
      state[h].link = 0;
      if (!(link > 0) || (taken && best[0] >= 0)) continue;
      const Group other = groups[taken ? state[h].joined : h];
      const float quality = 2 * in_series(own.diagonal, other.diagonal) / (link + in_series(own.excess, other.excess));
      float limit = fmaxf(bound, SLACK * fminf(own.width, other.width));
      if (taken) limit *= other.diagonal > HEAVIER * own.diagonal && starts[g + 1] - starts[g] > 1 ? 0 : THIRD;
      if (quality <= limit && quality * TIE < least[taken]) least[taken] = quality, best[taken] = h;
    }
    const int32_t into = best[0] < 0 && best[1] >= 0 ? state[best[1]].joined : made++;
    Group sum = own;
    if (best[0] >= 0 || best[1] >= 0) {
      const Group other = groups[best[0] >= 0 ? best[0] : into];
      sum = (Group){own.diagonal + other.diagonal, own.excess + other.excess, fmaxf(own.width, other.width)};
    }
    groups[into] = sum, state[g].joined = into;
    if (best[0] >= 0) state[best[0]].joined = into;
  }
  for (int64_t i = 0; i < A->rows; i++)
    if (group[i] >= 0) group[i] = state[group[i]].joined;
  return free(state), free(near), made;
}

/* Passes of pairing, from the `count` groups of `link` on. After the first `passes` they end once at most `most` groups are
   left. They also end after one that has gained little. Returns as `pair` does. */
static int64_t pair_repeatedly(const CSR *A, const float *links, int32_t *group, int64_t count, Group *groups,
                               int64_t passes, double most, double bound) {
  enum { MOST_PASSES = 5 };
  const double worst_ratio = 0.85;
  int32_t *rows = malloc((2 * A->rows + 2) * sizeof *rows), *starts = rows + A->rows;
  if (!rows) return -1;
  for (int done = 0; done < MOST_PASSES && (done < passes || count > most); done++) {
    const int64_t before = count;
    memset(starts, 0, (count + 2) * sizeof *starts);
    members(A->rows, group, count, starts, rows);
    count = pair(A, links, group, count, groups, starts, rows, bound);
    if (count < 0 || count > worst_ratio * before) break;
  }
  return free(rows), count;
}

static int ascending(const void *a, const void *b) { return *(const int32_t *)a - *(const int32_t *)b; }

static inline void sort(int32_t *keys, int32_t n) {
  enum { SHORT = 128 };
  if (n > SHORT) return qsort(keys, n, sizeof *keys, ascending);
  int32_t old[SHORT], rank[SHORT];
  for (int32_t i = 0; i < n; i++) old[i] = keys[i];
  for (int32_t i = 0; i < n; i += 4) { /* counting has no branches to mispredict */
    typedef int32_t four __attribute__((vector_size(16), aligned(4), may_alias));
    four own, below = {0};
    for (int l = 0; l < 4; l++) own[l] = keys[LEAST(i + l, n - 1)];
    for (int32_t j = 0; j < n; j++) below -= old[j] < own;
    *(four *)(rank + i) = below;
  }
  for (int32_t i = 0; i < n; i++) keys[rank[i]] = old[i];
}

/* Lists the places of the keys in rising order, by Shell's sort. */
static void sorting_order(int32_t n, const int64_t *keys, int32_t *order) {
  int32_t gap = 1;
  while (gap < n / 9) gap = 3 * gap + 1;
  for (int32_t i = 0; i < n; i++) order[i] = i;
  for (; gap > 0; gap /= 3)
    for (int32_t i = gap; i < n; i++) {
      const int32_t item = order[i];
      int32_t at = i;
      for (; at >= gap && keys[order[at - gap]] > keys[item]; at -= gap) order[at] = order[at - gap];
      order[at] = item;
    }
}

/* The slot of a hash table of `size`, a power of two, that has the index or is free. Slots hold 1 + a place in `list`. */
static inline int32_t *slot_of(int32_t *table, int64_t size, const int64_t *list, int64_t index) {
  uint64_t at = mix(0, index) & (size - 1);
  while (table[at] && list[table[at] - 1] != index) at = (at + 1) & (size - 1);
  return table + at;
}

/* Numbers n indices as sparse/numbering.py explains. `others` has `known` ones, and room for n more.
   Returns how many it then has, or -1 without memory. */
int64_t number(int64_t n, const int64_t *indices, int64_t first, int64_t owned, int64_t known, int64_t *others,
               int32_t *numbers) {
  int64_t count = known, most = known, size = 2;
  for (int64_t k = 0; k < n; k++) most += indices[k] >= 0 && (uint64_t)(indices[k] - first) >= (uint64_t)owned;
  while (size < 2 * most) size *= 2;
  int32_t *table = calloc(size + 2 * most, sizeof *table), *order = table + size, *place = order + most;
  if (!table) return -1;
  for (int64_t k = 0; k < known; k++) *slot_of(table, size, others, others[k]) = k + 1;
  for (int64_t k = 0; k < n; k++) {
    numbers[k] = indices[k] < 0 ? -1 : indices[k] - first;
    if (indices[k] < 0 || (uint64_t)(indices[k] - first) < (uint64_t)owned) continue;
    int32_t *slot = slot_of(table, size, others, indices[k]);
    if (!*slot) others[count] = indices[k], *slot = ++count;
    numbers[k] = owned + *slot - 1;
  }
  sorting_order(count - known, others + known, order);
  for (int64_t k = 0; k < count - known; k++) place[order[k]] = known + k;
  for (int64_t k = 0; k < n; k++)
    if (numbers[k] >= owned + known) {
      numbers[k] = owned + place[numbers[k] - owned - known];
      others[numbers[k] - owned] = indices[k];
    }
  return free(table), count;
}

enum { SAMPLED_ENTRIES = 1000 }; /* of a very long row */

#define NAME(name) JOIN(name, TYPE)

#define TYPE float32
#define wide double
#define stored float
#define CONJ(a) (a)
#define ABS fabs
#include "blocks.h"
#include "coarsen.h"
#include "assemble.h"
#include "fields.h"
#include "permute.h"
#include "residual.h"
#include "sample.h"
#undef TYPE
#undef wide
#undef stored
#undef CONJ
#undef ABS

#define TYPE complex64
#define wide double _Complex
#define stored float _Complex
#define CONJ conj
#define ABS cabs
#include "blocks.h"
#include "coarsen.h"
#include "assemble.h"
#include "fields.h"
#include "permute.h"
#include "residual.h"
#include "sample.h"
