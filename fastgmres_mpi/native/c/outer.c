/* The outer loop's arithmetic. Every rank repeats it, so there is one build for all processors. */
#include "common.h"

enum { MPI_FAILED = 98 }; /* as PETSc numbers it */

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
