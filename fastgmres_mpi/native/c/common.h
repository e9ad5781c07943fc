/* Layouts shared by all kernels. structs.py mirrors the structs. */
#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define JOIN_(a, b) a##_##b
#define JOIN(a, b) JOIN_(a, b)
#define LEAST(a, b) ((a) < (b) ? (a) : (b))

enum { RUN = 16 }; /* rows of a slice, and of a run of the sketch */
enum { PANEL = 8, STRIP = 128 }; /* vectors of a panel, and its rows that a pass holds in the nearest cache */

typedef struct {
  uint64_t key;
  int64_t first; /* the global row of local element 0 */
  int64_t size;
  int64_t run; /* RUN, or 1 where each row draws its own bucket */
  void *sums;  /* size + RUN zeros, in the vector's precision */
  struct { uint32_t bucket, signs; } *drawn; /* for each run of a packed vector */
} Sketch;

/* Rows with sorted columns. */
typedef struct {
  int64_t rows;
  const int32_t *starts, *columns;
  const void *values; /* double, real or complex */
} CSR;

/* A level's rows, and what `survey` finds of each. multilevel/equations.py explains them. */
typedef struct {
  CSR own, ghost;
  int64_t first, block;
  void *diagonal, *sums, *signs;
  double *sizes, *row_norms;
  char *kept;
} Equations;

/* A term of a sum of matrices. Row i goes to row targets[i], or to its own if there are none, and column j to numbers[j]. */
typedef struct {
  CSR A;
  const int64_t *targets;
  const int32_t *numbers;
} Piece;

/* A sparse matrix as a stream of slices of RUN rows. In `index`, a slice is
     first row, diagonals, gathers, loose rows, base   (base < 0: gathers have 32-bit columns)
     each diagonal:   column of lane 0, slot
     each gather:     slot, RUN columns (16-bit, counted from base)
     each loose row:  lane, length, columns
   and GANG neighbouring slices that lie on the same diagonals, and on nothing else, become
     first row, -diagonals
     each diagonal:   column of lane 0, GANG slots
   A slot is where RUN entries begin in `slots`; equal ones are stored once. Loose rows read `loose`
   in order. */
typedef struct {
  int64_t words; /* of index */
  int32_t *index;
  void *slots, *loose;
  void *chain; /* of a triangle, or NULL: minus the diagonal next to the main one, held apart */
  int64_t entries; /* held in slots, loose and chain */
} Sliced;
enum { HEADER = 5, GANG = 4 };

static inline const int32_t *loose_rows_of(const int32_t *header) {
  return header + HEADER + 2 * header[1] + header[2] * (1 + (header[4] < 0 ? RUN : RUN / 2));
}

/* Where each slice or gang begins in `index` and in `loose`, so that they can be read in reverse. */
typedef struct {
  int64_t count;
  const int32_t *offsets;
} Marks;

/* MPI's functions and a communicator, from mpi4py, so that no MPI is linked here. */
typedef struct {
  int (*send)(const void *, int, uintptr_t, int, int, uintptr_t, void *);
  int (*receive)(void *, int, uintptr_t, int, int, uintptr_t, void *);
  int (*wait_all)(int, void *, void *);
  uintptr_t comm;
  int64_t request_size, status_size;
} Transport;

/* The ranks that own this one's ghosts, and those that use its rows. sparse/halo.py explains them. */
typedef struct {
  Transport mpi;
  int64_t owners, users;
  const int64_t *lists; /* for the owners and then the users: their ranks, and where the rows of each start and end */
  char *scratch;        /* a status for each, and then a request */
} Routes;

/* One exchange along the routes, or none if they are NULL. Only one of theirs may be under way. */
typedef struct {
  const Routes *routes;
  int64_t to_users;
  const char *outbox;
  char *inbox;
  const int64_t *sent, *received; /* if not NULL, where each run of entries starts in its box */
  int64_t width;                  /* entries, or runs of them, for each row */
  uintptr_t type;
  int64_t size;
} Messages;

/* Both return nonzero if MPI failed, as does every function that calls them. */
__attribute__((visibility("hidden"))) int post(const Messages *m), await(const Messages *m);

/* A sum of doubles over ranks. NULL `allreduce` is for one rank. */
typedef struct {
  int (*allreduce)(const void *, void *, int, uintptr_t, uintptr_t, uintptr_t);
  uintptr_t type, operation, comm;
} Sum;

static inline int add_up(const Sum *s, const void *local, void *total, int count) {
  if (!s->allreduce) return memcpy(total, local, count * sizeof(double)), 0;
  return s->allreduce(local, total, count, s->type, s->operation, s->comm);
}

/* A rank's rows of a distributed matrix, and their halo exchange. */
typedef struct {
  int64_t length;
  Sliced own, ghost;
  int64_t borders; /* rows of `ghost`, whose product goes to `far` and from there to `border_at` */
  int32_t *border_at;
  void *far;
  int64_t sends;
  int32_t *send_from;
  void *outbox, *inbox;
  Messages halo;
} Matrix;

/* L D U with unit triangles. */
typedef struct {
  Sliced lower, upper;
  void *pivots; /* 1 / D */
} Triangles;

/* Triangles of a block that also has ghost rows, of other ranks. Outside a solve their places hold zeros. */
typedef struct {
  const Triangles *triangles;
  int64_t sends, ghosts;
  const int32_t *send_from, *ghost_at;
  void *outbox, *inbox;
  Messages halo, back;
  int64_t gathers; /* whether the right side's ghost rows are fetched, or else are zero */
  int64_t adds; /* whether the ghost rows of the solution go `back`, to be added */
} Overlap;

/* out = M in. NULL `apply` is the identity. A packed preconditioner must also work in place. */
typedef struct {
  int (*apply)(const void *context, const void *in, void *out);
  const void *context;
} Map;

/* A solve, and a product with the inverses of the diagonal blocks before it or `after` it. */
typedef struct {
  Map solve;
  Sliced inverses;
  int64_t after, length;
  void *work;
} Scaled;

/* The context of a Map that is one or two of PETSc's, such as MatMult with its Mat. They take Vecs. */
typedef struct {
  Map first, second;
  void *source, *between, *target;
  int (*place_array)(void *, const void *), (*reset_array)(void *);
} Chain;

/* left A right */
typedef struct {
  const Matrix *matrix;
  Map left, right;
  void *work;
} Operator;

/* A matrix held as I + excess + L + U + G, where G has the ghost columns. */
typedef struct {
  const Matrix *upper; /* U as its own part, and G */
  Sliced lower;
  void *excess;
} GaussSeidel;

typedef struct {
  const GaussSeidel *forward;
  Marks lower, upper, ghost;
  int64_t ghosts;
  Messages reverse; /* from the inboxes to the outboxes */
} Transposed;

/* It works on a level's equations with their rows divided by `scales`, a vector E. A transposed one
   works on the transpose of those, whose unknowns are E x. */
typedef struct {
  int (*smooth)(const void *context, int64_t from_zero, const void *r, void *x, void *s); /* x += S (r - A x) */
  int (*finish_product)(const void *context, const void *x, void *s); /* s = A x, from the s of `smooth` */
  int (*begin_product)(const void *context, const void *x, void *s); /* that s, in a transposed one */
  const void *context, *scales;
} Smoother;

typedef struct {
  int64_t length;
  const void *entries;
} Dense;

/* Rows by their places, with columns as places of the next level. Without `starts` it is piecewise
   constant: each row has one entry of 1, or none if its place is -1. */
typedef struct {
  const int32_t *starts, *places;
  const void *weights;
} Prolongator;

/* One level of a multigrid hierarchy, on this rank. Vectors are in double precision. */
typedef struct {
  int64_t length, extent; /* r and x go on to `extent`, with rows that belong to other ranks */
  const int32_t *row_at;
  int64_t width; /* 1, or PANEL if the vectors are panels */
  Smoother smoothers[2]; /* forward and transposed; or else, on the coarsest level: */
  Map solvers[2];
  void *r, *x, *w, *z, *t;
  Prolongator P;
  const void *next;
  /* Rows that other ranks have handed to this one: their places, and their entries in transit. */
  int64_t guests;
  const int32_t *guest_at;
  void *parcels;
  Messages arrive, leave;
  int64_t steps; /* cycles in a visit: one or two */
  int64_t smooths_first; /* whether every cycle smooths before the coarse correction too */
  double weight; /* of the second, in a linear cycle */
  Sum sum;
} Level;

/* min ||g - H y||. Column j of H and of R has j + 2 entries, and follows column j - 1. */
typedef struct {
  int64_t m;
  void *H, *R, *sines, *g, *rest; /* rest[j] is g[j] before rotation j */
  double *cosines, *residuals;
} Hessenberg;

/* A block V that Gram-Schmidt extends. krylov/method/arnoldi.py explains it, and sets its limits. */
typedef struct {
  Hessenberg *hessenberg;
  int64_t length, stride, opened_at;
  void *V, *work;
  void (*dots)(int64_t, int64_t, const void *, int64_t, int64_t, void *);
  void (*combine)(int64_t, int64_t, const void *, int64_t, int64_t, const void *, void *);
  double eps, cancels, least_size;
  double size, eta, pivot, inner_residual; /* of the last column */
  Sum sum;
  int64_t steps, sums; /* taken in one call */
  double stop, save; /* requests, which ride along in each sum */
} Arnoldi;

/* Householder QR of a growing matrix with unit columns. Each array holds columns as its rows. */
typedef struct {
  int64_t length, most; /* length is padded with zeros to a multiple of 32 */
  void *columns, *rhs, *r, *r_inverse;
  double *norms, *residuals, *conditions;
} QR;

/* The finaliser of SplitMix64. */
static inline uint64_t mix(uint64_t key, int64_t counter) {
  uint64_t h = key + (uint64_t)counter * 0x9E3779B97F4A7C15u;
  h = (h ^ (h >> 30)) * 0xBF58476D1CE4E5B9u;
  h = (h ^ (h >> 27)) * 0x94D049BB133111EBu;
  return h ^ (h >> 31);
}

static inline uint64_t bucket(uint64_t h, int64_t size) { return (h >> 32) * (uint64_t)size >> 32; }
