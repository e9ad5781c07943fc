/* From CSR to Sliced. Each slice gets the cheapest of three forms for each of its entries. */

#ifndef PACKING
#define PACKING
enum {
  DENSE_DIAGONAL = 8, /* entries that always pay for a diagonal */
  DENSE_GATHER = 6,   /* and for a gather */
  REMEMBERED = 4096,  /* recent slots, to find repeats */
  RETRY = 8,          /* slices between searches for diagonals, while there are none */
  PLACED = -2, SERIAL = -3, FREE = -1,
};
#endif

typedef struct {
  int32_t column, state; /* the index of its diagonal, or FREE, PLACED or SERIAL */
  scalar value;
} NAME(Entry);

/* The arguments of `pack`. */
typedef struct {
  const CSR *A;
  int64_t part, length;
  const int32_t *row_at, *place;
  double factor;
  const wide *left, *right;
  scalar *chain;
} NAME(Source);

typedef struct {
  NAME(Source) source;
  int32_t first[RUN], last[RUN]; /* each lane's entries in A */
  wide scale[RUN];
  int32_t *index;
  scalar *slots, *loose;
  int64_t slots_used, unplaced;
  int32_t recent[REMEMBERED];
  Diagonals diagonals;
  scalar staged[MOST_DIAGONALS][RUN];
  int32_t starts[RUN + 1];
  NAME(Entry) entries[];
} NAME(Packer);

/* Constant coefficients repeat their slots, which then stay in cache. */
static int32_t NAME(store_slot)(NAME(Packer) *p, const scalar *values) {
  uint64_t words[RUN * sizeof(scalar) / 8], h = 0;
  memcpy(words, values, sizeof words);
  for (size_t i = 0; i < sizeof words / 8; i++) h += (words[i] ^ words[i] >> 29) * (0x9E3779B97F4A7C15u + 2 * i * 0x1234567u);
  int32_t *recent = p->recent + bucket(mix(h, 0), REMEMBERED);
  if (*recent >= p->slots_used || memcmp(p->slots + (int64_t)*recent * RUN, values, sizeof words)) {
    *recent = p->slots_used++;
    memcpy(p->slots + (int64_t)*recent * RUN, values, sizeof words);
  }
  return *recent * RUN;
}

/* Among the slice's others from `first` on, in order, so that gangs can be recognised. */
static inline void NAME(put_diagonal)(NAME(Packer) *p, const int32_t *first, int32_t offset, const scalar *values) {
  int32_t *to = p->index;
  for (; to > first && to[-2] > offset; to -= 2) to[0] = to[-2], to[1] = to[-1];
  to[0] = offset, to[1] = NAME(store_slot)(p, values);
  p->index += 2;
}

#define EACH_ENTRY(entry, lane) \
  for (NAME(Entry) *entry = p->entries + p->starts[lane], *end = p->entries + p->starts[lane + 1]; entry < end; entry++)

static int NAME(put_diagonals)(NAME(Packer) *p) {
  Diagonals *d = &p->diagonals;
  int64_t longest = 0, total = p->starts[RUN];
  for (int lane = 0; lane < RUN; lane++) {
    if (p->starts[lane + 1] - p->starts[lane] > longest) longest = p->starts[lane + 1] - p->starts[lane];
    int likely = 0;
    EACH_ENTRY(entry, lane)
      if (entry->state == FREE) likely = 1 + (entry->state = count_entry(d, entry->column - lane, likely));
  }
  /* A stencil's thin diagonals, at a boundary, still cost less than any other form. */
  const int stencil = 2 * d->count <= 5 * longest + 2 && RUN * d->count <= 3 * total + RUN && total > 2;
  int taken = 0;
  for (int i = 0; i < d->count; i++) {
    d->found[i].slot = stencil || d->found[i].entries >= DENSE_DIAGONAL ? taken++ : -1;
    d->cells[d->found[i].cell] = 0;
    if (d->found[i].slot >= 0) p->unplaced -= d->found[i].entries;
  }
  memset(p->staged, 0, taken * sizeof p->staged[0]);
  for (int lane = 0; lane < RUN; lane++)
    EACH_ENTRY(entry, lane) {
      if (entry->state < 0) continue;
      const int slot = d->found[entry->state].slot;
      if (slot >= 0) p->staged[slot][lane] = entry->value;
      entry->state = slot >= 0 ? PLACED : FREE;
    }
  const int32_t *first = p->index;
  for (int i = 0; i < d->count; i++)
    if (d->found[i].slot >= 0) NAME(put_diagonal)(p, first, d->found[i].offset, p->staged[d->found[i].slot]);
  d->count = 0;
  return taken;
}

static int NAME(put_gathers)(NAME(Packer) *p, int32_t *base) {
  int32_t low = INT32_MAX, high = 0, next[RUN];
  for (int32_t e = 0; e < p->starts[RUN]; e++)
    if (p->entries[e].state == FREE) {
      low = LEAST(low, p->entries[e].column);
      high = p->entries[e].column > high ? p->entries[e].column : high;
    }
  *base = high - low <= UINT16_MAX ? low : -1;
  memcpy(next, p->starts, sizeof next);
  for (int gathers = 0;; gathers++) {
    int active = 0;
    for (int lane = 0; lane < RUN; lane++) {
      while (next[lane] < p->starts[lane + 1] && p->entries[next[lane]].state != FREE) next[lane]++;
      active += next[lane] < p->starts[lane + 1];
    }
    if (active < DENSE_GATHER) return gathers;
    scalar values[RUN];
    int32_t columns[RUN];
    uint16_t narrow[RUN];
    for (int lane = 0; lane < RUN; lane++) {
      values[lane] = 0, columns[lane] = low;
      if (next[lane] < p->starts[lane + 1]) {
        NAME(Entry) *entry = p->entries + next[lane]++;
        values[lane] = entry->value, columns[lane] = entry->column, entry->state = PLACED;
      }
      narrow[lane] = columns[lane] - low;
    }
    *p->index++ = NAME(store_slot)(p, values);
    if (*base >= 0) memcpy(p->index, narrow, sizeof narrow), p->index += RUN / 2;
    else memcpy(p->index, columns, sizeof columns), p->index += RUN;
  }
}

static int NAME(put_loose)(NAME(Packer) *p, int backwards) {
  int rows = 0;
  for (int i = 0; i < RUN; i++) {
    const int lane = backwards ? RUN - 1 - i : i;
    int length = 0;
    EACH_ENTRY(entry, lane)
      if (entry->state != PLACED) p->index[2 + length++] = entry->column, *p->loose++ = entry->value;
    if (length) p->index[0] = lane, p->index[1] = length, p->index += 2 + length, rows++;
  }
  return rows;
}

/* Finds the entries that the part takes, for each lane of the slice at `at`. */
static inline void NAME(find_spans)(NAME(Packer) *p, int64_t at) {
  const NAME(Source) *s = &p->source;
  const int32_t *starts = s->A->starts, *columns = s->A->columns, *row_at = s->row_at;
  const int scattered = row_at[at + RUN - 1] - row_at[at] != RUN - 1;
  for (int lane = 0; lane < RUN; lane++) {
    const int32_t row = row_at[at + lane];
    const int64_t soon = at + lane + (s->part == ABOVE ? -2 * RUN : 2 * RUN), later = 2 * soon - at - lane;
    if (scattered && later >= 0 && later < s->length && row_at[soon] >= 0 && row_at[later] >= 0) {
      /* In wavefront order, each row lies far from the last. */
      const int32_t e = starts[row_at[soon]];
      const wide *values = s->A->values;
      __builtin_prefetch(starts + row_at[later]), __builtin_prefetch(s->place + row_at[soon]);
      __builtin_prefetch(columns + e), __builtin_prefetch(values + e), __builtin_prefetch(values + e + 7);
    }
    int32_t first = row < 0 ? 0 : starts[row], last = row < 0 ? 0 : starts[row + 1], e;
    if (s->part == BELOW) {
      for (e = first; e < last && columns[e] < row;) e++;
      last = e;
    } else if (s->part == ABOVE) {
      for (e = last; e > first && columns[e - 1] > row;) e--;
      first = e;
    }
    p->first[lane] = first, p->last[lane] = last;
    p->scale[lane] = s->left && row >= 0 ? s->factor * s->left[row] : s->factor;
  }
}

static inline wide NAME(value_of)(const NAME(Packer) *p, int lane, int32_t e) {
  const NAME(Source) *s = &p->source;
  const wide value = p->scale[lane] * ((const wide *)s->A->values)[e];
  return s->right ? value * s->right[s->A->columns[e]] : value;
}

/* Inside a stencil, all rows of a slice have one shape, and its diagonals need no search.
   Returns their number, or -1 if the slice is not such a one. */
static int NAME(put_stencil)(NAME(Packer) *p, int64_t at) {
  const NAME(Source) *s = &p->source;
  const int32_t *columns = s->A->columns, length = p->last[0] - p->first[0];
  int32_t unlike = s->part == GHOSTS || !length || length > MOST_DIAGONALS, *first = p->index;
  for (int lane = 1; lane < RUN; lane++) unlike |= (p->last[lane] - p->first[lane]) ^ length;
  for (int32_t k = 0; k < length && !unlike; k++) {
    const int32_t offset = s->place[columns[p->first[0] + k]];
    const int chained = s->chain && abs(columns[p->first[0] + k] - s->row_at[at]) == 1;
    unlike = s->part >= BELOW && !chained && labs(offset - at) < RUN; /* it is serial */
    for (int lane = 1; lane < RUN; lane++) unlike |= (s->place[columns[p->first[lane] + k]] - lane) ^ offset;
  }
  if (unlike) return -1;
  for (int32_t k = 0; k < length; k++) {
    const int32_t j = columns[p->first[0] + k];
    scalar values[RUN];
    int used = 0;
    for (int lane = 0; lane < RUN; lane++) used |= (values[lane] = NAME(value_of)(p, lane, p->first[lane] + k)) != 0;
    if (s->chain && abs(j - s->row_at[at]) == 1)
      for (int lane = 0; lane < RUN; lane++) s->chain[at + lane] = -values[lane];
    else if (used) NAME(put_diagonal)(p, first, s->place[j], values);
  }
  return (p->index - first) / 2;
}

/* Returns the number of entries. */
static int32_t NAME(list_entries)(NAME(Packer) *p, int64_t at) {
  const NAME(Source) s = p->source;
  int32_t count = 0;
  for (int lane = 0; lane < RUN; p->starts[++lane] = count)
    for (int32_t e = p->first[lane], end = p->last[lane], row = s.row_at[at + lane]; e < end; e++) {
      const int32_t j = s.A->columns[e], column = s.part == GHOSTS ? j : s.place[j];
      const int serial = s.part >= BELOW && (uint32_t)(column - at) < RUN;
      const wide value = NAME(value_of)(p, lane, e);
      if (s.chain && abs(j - row) == 1) s.chain[at + lane] = -value;
      else if (value != 0) p->entries[count++] = (NAME(Entry)){column, serial ? SERIAL : FREE, value};
    }
  return count;
}

/* Packs `part` of factor * diag(left) A diag(right); left and right may be NULL. Place i holds row
   row_at[i], or none if that is negative. Columns move to their `place`, except those of GHOSTS.
   `out` has room for 3 nnz + length entries in slots, nnz loose ones, and 3 nnz + length indices.
   Returns nonzero if memory ran out. */
int NAME(pack)(const CSR *A, int64_t part, int64_t length, const int32_t *row_at, const int32_t *place,
               double factor, const wide *left, const wide *right, Sliced *out) {
  int32_t longest = 0;
  for (int64_t i = 0; i < A->rows; i++)
    if (A->starts[i + 1] - A->starts[i] > longest) longest = A->starts[i + 1] - A->starts[i];
  NAME(Packer) *p = calloc(1, sizeof *p + (int64_t)RUN * longest * sizeof p->entries[0]);
  if (!p) return 1;
  p->source = (NAME(Source)){A, part, length, row_at, place, factor, left, right, out->chain};
  p->index = out->index, p->slots = out->slots, p->loose = out->loose;
  int32_t *recent[GANG] = {0}; /* the last slices that are in no gang, oldest first */
  for (int64_t i = 0, idle = 0; i < length; i += RUN) {
    const int64_t at = part == ABOVE ? length - RUN - i : i;
    int32_t *header = p->index;
    p->index += HEADER;
    NAME(find_spans)(p, at);
    header[0] = at, header[1] = NAME(put_stencil)(p, at);
    const int32_t count = p->unplaced = header[1] < 0 ? NAME(list_entries)(p, at) : 0;
    if (header[1] < 0) header[1] = idle < RETRY || idle % RETRY == 0 ? NAME(put_diagonals)(p) : 0;
    idle = header[1] || count <= RUN ? 0 : idle + 1;
    header[2] = p->unplaced ? NAME(put_gathers)(p, header + 4) : 0;
    header[3] = p->unplaced ? NAME(put_loose)(p, part == ABOVE) : 0;
    memmove(recent, recent + 1, (GANG - 1) * sizeof *recent);
    recent[GANG - 1] = header;
    int32_t *end = recent[0] ? merge_gang(recent[0], p->index, part) : p->index;
    if (end != p->index) p->index = end, memset(recent, 0, sizeof recent);
  }
  out->words = p->index - out->index;
  out->entries = p->slots_used * RUN + (p->loose - (scalar *)out->loose) + (out->chain ? length : 0);
  free(p);
  return 0;
}

#undef EACH_ENTRY
