#ifdef __x86_64__
#define ISA avx2
#define TARGET __attribute__((target("avx2")))
#define BYTES 32
#include "instances.h"
#endif
