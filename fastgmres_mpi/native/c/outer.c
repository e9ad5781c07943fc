/* Messages, and the outer loop's arithmetic. Every rank repeats that, so there is one build for all processors. */
#include "common.h"

enum { MPI_FAILED = 98 }; /* as PETSc numbers it */

__attribute__((visibility("hidden"))) int post(const Messages *m) {
  const Routes *r = m->routes;
  if (!r) return 0;
  char *request = r->scratch + (r->owners + r->users) * r->mpi.status_size;
  for (int sends = 0; sends < 2; sends++) {
    const int of_users = sends == m->to_users;
    const int64_t count = of_users ? r->users : r->owners, *offsets = sends ? m->sent : m->received;
    const int64_t *ranks = r->lists + of_users * (2 * r->owners + 1), *starts = ranks + count;
    for (int64_t k = 0; k < count; k++, request += r->mpi.request_size) {
      int64_t begin = starts[k] * m->width, end = starts[k + 1] * m->width;
      if (offsets) begin = offsets[begin], end = offsets[end];
      if (end - begin > INT32_MAX) return 1;
      if (sends ? r->mpi.send(m->outbox + begin * m->size, end - begin, m->type, ranks[k], 0, r->mpi.comm, request)
                : r->mpi.receive(m->inbox + begin * m->size, end - begin, m->type, ranks[k], 0, r->mpi.comm, request))
        return 1;
    }
  }
  return 0;
}

__attribute__((visibility("hidden"))) int await(const Messages *m) {
  const Routes *r = m->routes;
  const int count = r ? r->owners + r->users : 0;
  return count && r->mpi.wait_all(count, r->scratch + count * r->mpi.status_size, r->scratch);
}

int exchange(const Messages *m) { return post(m) || await(m); }

/* The Map of a Chain. Returns PETSc's error. */
int run_chain(const void *context, const void *in, void *out) {
  const Chain *c = context;
  int error = c->place_array(c->source, in);
  if (error || (error = c->place_array(c->target, out))) return error;
  error = c->first.apply(c->first.context, c->source, c->second.apply ? c->between : c->target);
  if (!error && c->second.apply) error = c->second.apply(c->second.context, c->between, c->target);
  const int first = c->reset_array(c->source), second = c->reset_array(c->target);
  return error ? error : first ? first : second;
}

#define NAME(name) JOIN(name, TYPE)
#define COLUMN(packed, j) ((scalar *)(packed) + (j) * ((j) + 3) / 2)
#define SQUARE(a) creal(CONJ(a) * (a))

#define TYPE float64
#define scalar double
#define CONJ(a) (a)
#include "arnoldi.h"
#undef TYPE
#undef scalar
#undef CONJ

#define TYPE complex128
#define scalar double _Complex
#define CONJ(a) conj(a)
#include "arnoldi.h"
