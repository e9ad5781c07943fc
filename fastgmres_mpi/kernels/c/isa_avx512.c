#ifdef __x86_64__
#define ISA avx512
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl")))
#define BYTES 64
#include "instances.h"
#endif
