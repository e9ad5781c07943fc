/* A matching of rows to columns of least total cost, by shortest augmenting paths, as in Duff and
   Koster 2001. */
#include "common.h"

typedef struct { double distance; int32_t column; } Reached;
typedef struct { Reached *items; int64_t count; } Heap;

static void push(Heap *heap, Reached item) {
  int64_t at = heap->count++;
  for (; at && heap->items[(at - 1) / 2].distance > item.distance; at = (at - 1) / 2)
    heap->items[at] = heap->items[(at - 1) / 2];
  heap->items[at] = item;
}

static Reached pop(Heap *heap) {
  Reached *items = heap->items, nearest = items[0], last = items[--heap->count];
  int64_t at = 0;
  for (int64_t child = 1; child < heap->count; at = child, child = 2 * at + 1) {
    child += child + 1 < heap->count && items[child + 1].distance < items[child].distance;
    if (items[child].distance >= last.distance) break;
    items[at] = items[child];
  }
  items[at] = last;
  return nearest;
}

typedef struct {
  const CSR *A; /* its values are the costs */
  double *u, *v, *distance;
  int32_t *row_of, *column_of, *from, *touched;
  char *settled;
  Heap heap;
} Search;

/* Dijkstra's search from a free row, in costs less the duals u and v. Zero if no free column is in reach. */
static int augment(Search *s, int32_t root) {
  const double *costs = s->A->values;
  double so_far = 0, shortest = INFINITY;
  int32_t end = -1, touched = 0;
  s->heap.count = 0;
  for (int32_t i = root; i >= 0;) {
    for (int32_t e = s->A->starts[i]; e < s->A->starts[i + 1]; e++) {
      const int32_t j = s->A->columns[e];
      const double distance = so_far + (costs[e] - s->u[i] - s->v[j]);
      if (s->settled[j] || !(distance < shortest && distance < s->distance[j])) continue;
      if (s->distance[j] == INFINITY) s->touched[touched++] = j;
      s->distance[j] = distance, s->from[j] = i;
      if (s->row_of[j] < 0) shortest = distance, end = j;
      else push(&s->heap, (Reached){distance, j});
    }
    for (i = -1; i < 0 && s->heap.count && s->heap.items[0].distance < shortest;) {
      const Reached next = pop(&s->heap);
      if (!s->settled[next.column]) s->settled[next.column] = 1, so_far = next.distance, i = s->row_of[next.column];
    }
  }
  if (end < 0) return 0;
  s->u[root] += shortest;
  while (touched--) {
    const int32_t j = s->touched[touched];
    if (s->settled[j]) s->v[j] -= shortest - s->distance[j], s->u[s->row_of[j]] += shortest - s->distance[j];
    s->settled[j] = 0, s->distance[j] = INFINITY;
  }
  for (int32_t j = end, i, next; j >= 0; j = next) i = s->from[j], next = s->column_of[i], s->row_of[j] = i, s->column_of[i] = j;
  return 1;
}

/* Each row's least cost is zero, and the duals start as zeros. In the end u[i] + v[j] is at most the
   cost of (i, j), and equal to it where matched. Returns 1, or 0 if there is no perfect matching, or -1
   without memory. */
int64_t match(const CSR *A, int32_t *row_of, double *u, double *v) {
  const int64_t n = A->rows;
  int32_t *integers = malloc(3 * n * sizeof *integers);
  Search s = {A, u, v, malloc(n * sizeof(double)), row_of, integers, integers + n, integers + 2 * n, calloc(n, 1),
              {malloc((A->starts[n] + 1) * sizeof(Reached))}};
  int64_t status = integers && s.distance && s.settled && s.heap.items ? 1 : -1;
  for (int32_t j = 0; j < n && status > 0; j++) s.distance[j] = INFINITY, row_of[j] = s.column_of[j] = -1;
  for (int32_t i = 0; i < n && status > 0; i++) /* most rows can have their best column */
    for (int32_t e = A->starts[i]; e < A->starts[i + 1] && s.column_of[i] < 0; e++)
      if (((const double *)A->values)[e] == 0 && row_of[A->columns[e]] < 0) row_of[s.column_of[i] = A->columns[e]] = i;
  for (int32_t i = 0; i < n && status > 0; i++)
    if (s.column_of[i] < 0) status = augment(&s, i);
  return free(integers), free(s.distance), free(s.settled), free(s.heap.items), status;
}
