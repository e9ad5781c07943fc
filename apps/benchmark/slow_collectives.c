/* Adds SLOW_COLLECTIVES_US microseconds to each collective, as a large machine would.

   mpicc -O2 -shared -fPIC slow_collectives.c -o slow.so
   mpiexec -n 2 env LD_PRELOAD=$PWD/slow.so SLOW_COLLECTIVES_US=200 fastgmres bench ...

   A non-blocking reduction pays only what is left of the delay when it is waited for. */
#include <mpi.h>
#include <stdlib.h>

static double delay(void) {
  const char *text = getenv("SLOW_COLLECTIVES_US");
  return text ? atof(text) / 1e6 : 0;
}

static void spin_to(double moment) {
  while (PMPI_Wtime() < moment) continue;
}

/* PETSc keeps one split reduction in flight at a time. */
static MPI_Request pending = MPI_REQUEST_NULL;
static double pending_until;

#define DEFINE(suffix, count_t)                                                                  \
  int MPI_Allreduce##suffix(const void *in, void *out, count_t n, MPI_Datatype type, MPI_Op op,  \
                            MPI_Comm comm) {                                                     \
    spin_to(PMPI_Wtime() + delay());                                                             \
    return PMPI_Allreduce##suffix(in, out, n, type, op, comm);                                   \
  }                                                                                              \
  int MPI_Bcast##suffix(void *data, count_t n, MPI_Datatype type, int root, MPI_Comm comm) {     \
    spin_to(PMPI_Wtime() + delay());                                                             \
    return PMPI_Bcast##suffix(data, n, type, root, comm);                                        \
  }                                                                                              \
  int MPI_Allgather##suffix(const void *in, count_t n, MPI_Datatype type, void *out, count_t m,  \
                            MPI_Datatype out_type, MPI_Comm comm) {                              \
    spin_to(PMPI_Wtime() + delay());                                                             \
    return PMPI_Allgather##suffix(in, n, type, out, m, out_type, comm);                          \
  }                                                                                              \
  int MPI_Iallreduce##suffix(const void *in, void *out, count_t n, MPI_Datatype type, MPI_Op op, \
                             MPI_Comm comm, MPI_Request *request) {                              \
    pending_until = PMPI_Wtime() + delay();                                                      \
    const int error = PMPI_Iallreduce##suffix(in, out, n, type, op, comm, request);              \
    pending = *request;                                                                          \
    return error;                                                                                \
  }

DEFINE(, int)
#if MPI_VERSION >= 4
DEFINE(_c, MPI_Count)
#endif

int MPI_Wait(MPI_Request *request, MPI_Status *status) {
  if (*request == pending) spin_to(pending_until), pending = MPI_REQUEST_NULL;
  return PMPI_Wait(request, status);
}
