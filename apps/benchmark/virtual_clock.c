/* A preloaded library under which MPI_Wtime tells the time that a program would take with a core
   for each rank, on a simulated network. `job.py` builds and loads it.

   This is Lamport's clock. It runs with a rank's own CPU time outside MPI. Every communicator has a
   twin, on which each message is followed by its time of arrival, and on which each collective
   finds the time of the last rank to enter. One-sided calls, MPI-IO and Fortran are not followed. */
#include <math.h>
#include <mpi.h>
#include <stdint.h>
#include <stdlib.h>
#include <time.h>

/* Seconds for a hop, for posting or completing a message, and for a byte. */
static double hop = 2e-6;
static const double POSTING = 0.3e-6, BYTE = 1 / 3e9;

/* DENSE collectives move data in proportion to the number of ranks. */
enum { WORK, MESSAGES, COLLECTIVES, BYTES, DENSE, COMMUNICATORS };
double virtual_clock_counts[COMMUNICATORS + 1];
#define COUNT(what) virtual_clock_counts[what]

static double clock_time, resumed;
static int idle, twin_key = MPI_KEYVAL_INVALID;

static double cpu_time(void) {
  struct timespec t;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
  return t.tv_sec + t.tv_nsec / 1e9;
}

static void pause_clock(void) {
  const double worked = cpu_time() - resumed;
  clock_time += worked, COUNT(WORK) += worked, idle = 0;
}

/* A loop that polls in vain is waiting, however long this machine lets it spin. */
static void pause_to_poll(void) {
  if (!idle) pause_clock();
  idle = 1;
}

static int resume(int result) {
  resumed = cpu_time();
  return result;
}

double MPI_Wtime(void) {
  pause_clock(), resume(0);
  return clock_time;
}

/* Twins */

static int free_twin(MPI_Comm comm, int key, void *twin, void *extra) {
  PMPI_Comm_free(twin), free(twin);
  return MPI_SUCCESS;
}

static int adopt(int result, const MPI_Comm *comm) {
  if (result == MPI_SUCCESS && *comm != MPI_COMM_NULL) {
    MPI_Comm *twin = malloc(sizeof *twin);
    PMPI_Comm_split(*comm, 0, 0, twin); /* a duplicate would copy the program's attributes */
    PMPI_Comm_set_attr(*comm, twin_key, twin);
  }
  return resume(result);
}

static MPI_Comm twin_of(MPI_Comm comm) {
  MPI_Comm *twin;
  int found;
  PMPI_Comm_get_attr(comm, twin_key, &twin, &found);
  return found ? *twin : MPI_COMM_NULL;
}

int MPI_Init_thread(int *argc, char ***argv, int required, int *provided) {
  const int result = PMPI_Init_thread(argc, argv, required, provided);
  const MPI_Comm world = MPI_COMM_WORLD;
  if (getenv("VIRTUAL_CLOCK_HOP")) hop = atof(getenv("VIRTUAL_CLOCK_HOP"));
  PMPI_Comm_create_keyval(MPI_COMM_NULL_COPY_FN, free_twin, &twin_key, NULL);
  return adopt(result, &world);
}

int MPI_Init(int *argc, char ***argv) { return MPI_Init_thread(argc, argv, MPI_THREAD_SINGLE, &(int){0}); }

/* Messages */

typedef struct Pending {
  MPI_Request request, twin_request;
  MPI_Comm twin;
  enum { SENDS, RECEIVES, JOINS } role;
  int peer, tag, persistent, started;
  double bytes, end;
  struct Pending *next;
} Pending;

static Pending **link_to(MPI_Request request) {
  static Pending *buckets[4093];
  Pending **link = buckets + (uintptr_t)request % 4093;
  while (*link && (*link)->request != request) link = &(*link)->next;
  return link;
}

static void forget(MPI_Request request) {
  Pending **link = link_to(request), *pending = *link;
  if (pending) *link = pending->next, free(pending);
}

static Pending *remember(Pending pending) {
  forget(pending.request);
  Pending *kept = *link_to(pending.request) = malloc(sizeof pending);
  return *kept = pending, kept;
}

static double size_of(int count, MPI_Datatype type) {
  int size = 0;
  if (count) PMPI_Type_size(type, &size);
  return (double)count * size;
}

static void stamp(MPI_Comm twin, int to, int tag, double bytes) {
  if (twin == MPI_COMM_NULL || to == MPI_PROC_NULL) return;
  clock_time += POSTING + bytes * BYTE, COUNT(MESSAGES)++;
  static double arrivals[1 << 16]; /* each must last until it has gone, which takes no receiver */
  static uint16_t turn;
  MPI_Request request;
  arrivals[++turn] = clock_time + hop;
  PMPI_Isend(arrivals + turn, 1, MPI_DOUBLE, to, tag, twin, &request), PMPI_Request_free(&request);
}

static void read_stamp(MPI_Comm twin, const MPI_Status *status) {
  double arrival;
  if (twin == MPI_COMM_NULL || status->MPI_SOURCE < 0) return;
  PMPI_Recv(&arrival, 1, MPI_DOUBLE, status->MPI_SOURCE, status->MPI_TAG, twin, MPI_STATUS_IGNORE);
  clock_time = fmax(clock_time, arrival) + POSTING, idle = 0;
}

static void complete(MPI_Request request, const MPI_Status *status) {
  Pending *pending = *link_to(request);
  if (!(pending && pending->started)) return;
  if (pending->role == RECEIVES) read_stamp(pending->twin, status);
  if (pending->role == JOINS) {
    PMPI_Wait(&pending->twin_request, MPI_STATUS_IGNORE);
    clock_time = fmax(clock_time, pending->end), idle = 0;
  }
  if (pending->persistent) pending->started = 0;
  else forget(request);
}

#define ENVELOPE int count, MPI_Datatype type, int peer, int tag, MPI_Comm comm
#define ADDRESSED data, count, type, peer, tag, comm

#define SEND(blocking, immediate)                                                     \
  int MPI_##blocking(const void *data, ENVELOPE) {                                    \
    pause_clock(), stamp(twin_of(comm), peer, tag, size_of(count, type));             \
    return resume(PMPI_##blocking(ADDRESSED));                                        \
  }                                                                                   \
  int MPI_##immediate(const void *data, ENVELOPE, MPI_Request *request) {             \
    pause_clock(), stamp(twin_of(comm), peer, tag, size_of(count, type));             \
    return resume(PMPI_##immediate(ADDRESSED, request));                              \
  }
SEND(Send, Isend)
SEND(Ssend, Issend)
SEND(Rsend, Irsend)

#define REQUEST(name, buffer, part, lasts)                                            \
  int MPI_##name(buffer data, ENVELOPE, MPI_Request *request) {                       \
    pause_clock();                                                                    \
    const int result = PMPI_##name(ADDRESSED, request);                               \
    remember((Pending){*request, .twin = twin_of(comm), part, peer, tag, lasts, !lasts, size_of(count, type)}); \
    return resume(result);                                                            \
  }
REQUEST(Send_init, const void *, SENDS, 1)
REQUEST(Recv_init, void *, RECEIVES, 1)
REQUEST(Irecv, void *, RECEIVES, 0)

int MPI_Request_free(MPI_Request *request) { return forget(*request), PMPI_Request_free(request); }

int MPI_Startall(int count, MPI_Request requests[]) {
  pause_clock();
  for (int i = 0; i < count; i++) {
    Pending *pending = *link_to(requests[i]);
    if (pending && pending->role == SENDS) stamp(pending->twin, pending->peer, pending->tag, pending->bytes);
    if (pending) pending->started = 1;
  }
  return resume(PMPI_Startall(count, requests));
}

int MPI_Start(MPI_Request *request) { return MPI_Startall(1, request); }

#define RECEIVE(call)                                                                 \
  MPI_Status unwanted;                                                                \
  if (status == MPI_STATUS_IGNORE) status = &unwanted;                                \
  const int result = call;                                                            \
  return read_stamp(twin_of(comm), status), resume(result)

int MPI_Recv(void *data, ENVELOPE, MPI_Status *status) {
  pause_clock();
  RECEIVE(PMPI_Recv(ADDRESSED, status));
}

int MPI_Mprobe(int peer, int tag, MPI_Comm comm, MPI_Message *message, MPI_Status *status) {
  pause_clock();
  RECEIVE(PMPI_Mprobe(peer, tag, comm, message, status));
}

int MPI_Sendrecv(const void *out, int length, MPI_Datatype kind, int to, int label, void *data, ENVELOPE, MPI_Status *status) {
  pause_clock(), stamp(twin_of(comm), to, label, size_of(length, kind));
  RECEIVE(PMPI_Sendrecv(out, length, kind, to, label, ADDRESSED, status));
}

int MPI_Probe(int peer, int tag, MPI_Comm comm, MPI_Status *status) {
  return pause_clock(), resume(PMPI_Probe(peer, tag, comm, status));
}

int MPI_Iprobe(int peer, int tag, MPI_Comm comm, int *found, MPI_Status *status) {
  pause_to_poll();
  const int result = PMPI_Iprobe(peer, tag, comm, found, status);
  return idle = !*found, resume(result);
}

/* MPI resets a request as it completes it. `done` of them have, and the kth is number `which`. */
#define COMPLETE(call, done, which)                                                   \
  MPI_Request before[count + 1];                                                      \
  MPI_Status unwanted[count + 1];                                                     \
  if (statuses == MPI_STATUSES_IGNORE) statuses = unwanted;                           \
  for (int k = 0; k < count; k++) before[k] = requests[k];                            \
  const int result = call;                                                            \
  for (int k = 0; k < (done); k++) complete(before[which], statuses + k);             \
  return resume(result)

int MPI_Waitall(int count, MPI_Request requests[], MPI_Status *statuses) {
  pause_clock();
  COMPLETE(PMPI_Waitall(count, requests, statuses), count, k);
}

int MPI_Waitany(int count, MPI_Request requests[], int *index, MPI_Status *statuses) {
  pause_clock();
  COMPLETE(PMPI_Waitany(count, requests, index, statuses), *index != MPI_UNDEFINED, *index);
}

int MPI_Waitsome(int count, MPI_Request requests[], int *done, int indices[], MPI_Status *statuses) {
  pause_clock();
  COMPLETE(PMPI_Waitsome(count, requests, done, indices, statuses), *done, indices[k]);
}

int MPI_Testall(int count, MPI_Request requests[], int *done, MPI_Status *statuses) {
  pause_to_poll();
  COMPLETE(PMPI_Testall(count, requests, done, statuses), *done ? count : 0, k);
}

int MPI_Wait(MPI_Request *request, MPI_Status *status) { return MPI_Waitall(1, request, status); }
int MPI_Test(MPI_Request *request, int *done, MPI_Status *status) { return MPI_Testall(1, request, done, status); }

/* Collectives go up a binary tree and down again. */

static double leaving_time(MPI_Comm twin, double bytes, int dense) {
  int ranks;
  PMPI_Comm_size(twin, &ranks);
  if (ranks == 1) return clock_time;
  bytes *= dense ? ranks : 1;
  COUNT(COLLECTIVES)++, COUNT(BYTES) += bytes, COUNT(DENSE) += dense;
  return clock_time + 2 * (ceil(log2(ranks)) * hop + bytes * BYTE);
}

static void join(MPI_Comm comm, double bytes, int dense) {
  const MPI_Comm twin = (pause_clock(), twin_of(comm));
  if (twin == MPI_COMM_NULL) return;
  clock_time = leaving_time(twin, bytes, dense);
  PMPI_Allreduce(MPI_IN_PLACE, &clock_time, 1, MPI_DOUBLE, MPI_MAX, twin);
}

static int join_later(int result, MPI_Comm comm, double bytes, const MPI_Request *request) {
  const MPI_Comm twin = twin_of(comm);
  if (twin != MPI_COMM_NULL) {
    Pending *pending = remember((Pending){*request, .role = JOINS, .started = 1, .end = leaving_time(twin, bytes, 0)});
    PMPI_Iallreduce(MPI_IN_PLACE, &pending->end, 1, MPI_DOUBLE, MPI_MAX, twin, &pending->twin_request);
  }
  return resume(result);
}

#define TERMS const void *in, void *out, int count, MPI_Datatype type, MPI_Op op
#define REDUCTION(name) \
  int MPI_##name(TERMS, MPI_Comm comm) { return join(comm, size_of(count, type), 0), resume(PMPI_##name(in, out, count, type, op, comm)); }
REDUCTION(Allreduce)
REDUCTION(Scan)
REDUCTION(Exscan)

int MPI_Reduce(TERMS, int root, MPI_Comm comm) {
  return join(comm, size_of(count, type), 0), resume(PMPI_Reduce(in, out, count, type, op, root, comm));
}

int MPI_Reduce_scatter_block(TERMS, MPI_Comm comm) {
  return join(comm, size_of(count, type), 1), resume(PMPI_Reduce_scatter_block(in, out, count, type, op, comm));
}

int MPI_Iallreduce(TERMS, MPI_Comm comm, MPI_Request *request) {
  pause_clock();
  return join_later(PMPI_Iallreduce(in, out, count, type, op, comm, request), comm, size_of(count, type), request);
}

int MPI_Bcast(void *data, int count, MPI_Datatype type, int root, MPI_Comm comm) {
  return join(comm, size_of(count, type), 0), resume(PMPI_Bcast(data, count, type, root, comm));
}

int MPI_Barrier(MPI_Comm comm) { return join(comm, 0, 0), resume(PMPI_Barrier(comm)); }

int MPI_Ibarrier(MPI_Comm comm, MPI_Request *request) {
  return pause_clock(), join_later(PMPI_Ibarrier(comm, request), comm, 0, request);
}

/* For these, each rank's share is taken to be like this rank's. */
#define SAME(side) int side##_count
#define VARYING(side) const int side##_counts[], const int side##_starts[]
#define SAME_PASSED(side) side##_count
#define VARYING_PASSED(side) side##_counts, side##_starts
#define ROOT int root,
#define ROOT_PASSED root,
#define NO_ROOT
#define NO_ROOT_PASSED
#define DENSE_COLLECTIVE(name, from, to, rooted, share)                               \
  int MPI_##name(const void *in, from(in), MPI_Datatype in_type, void *out, to(out), MPI_Datatype out_type, rooted MPI_Comm comm) { \
    join(comm, in == MPI_IN_PLACE || out == MPI_IN_PLACE ? 0 : share, 1);             \
    return resume(PMPI_##name(in, from##_PASSED(in), in_type, out, to##_PASSED(out), out_type, rooted##_PASSED comm)); \
  }

static double mean_size(const int counts[], MPI_Datatype type, MPI_Comm comm) {
  int ranks;
  double total = 0;
  PMPI_Comm_size(comm, &ranks);
  for (int i = 0; i < ranks; i++) total += size_of(counts[i], type);
  return total / ranks;
}

DENSE_COLLECTIVE(Gather, SAME, SAME, ROOT, size_of(in_count, in_type))
DENSE_COLLECTIVE(Gatherv, SAME, VARYING, ROOT, size_of(in_count, in_type))
DENSE_COLLECTIVE(Scatter, SAME, SAME, ROOT, size_of(out_count, out_type))
DENSE_COLLECTIVE(Scatterv, VARYING, SAME, ROOT, size_of(out_count, out_type))
DENSE_COLLECTIVE(Allgather, SAME, SAME, NO_ROOT, size_of(in_count, in_type))
DENSE_COLLECTIVE(Allgatherv, SAME, VARYING, NO_ROOT, size_of(in_count, in_type))
DENSE_COLLECTIVE(Alltoall, SAME, SAME, NO_ROOT, size_of(in_count, in_type))
DENSE_COLLECTIVE(Alltoallv, VARYING, VARYING, NO_ROOT, mean_size(in_counts, in_type, comm))

#define MAKE(call) return join(comm, 0, 0), COUNT(COMMUNICATORS)++, adopt(call, made)
int MPI_Comm_dup(MPI_Comm comm, MPI_Comm *made) { MAKE(PMPI_Comm_dup(comm, made)); }
int MPI_Comm_create(MPI_Comm comm, MPI_Group group, MPI_Comm *made) { MAKE(PMPI_Comm_create(comm, group, made)); }
int MPI_Comm_split(MPI_Comm comm, int colour, int key, MPI_Comm *made) { MAKE(PMPI_Comm_split(comm, colour, key, made)); }
int MPI_Comm_split_type(MPI_Comm comm, int kind, int key, MPI_Info info, MPI_Comm *made) {
  MAKE(PMPI_Comm_split_type(comm, kind, key, info, made));
}
