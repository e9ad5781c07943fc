#ifdef __x86_64__
#include <immintrin.h>
#define ISA avx512
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl")))
#define BYTES 64
#define FUSED_FLOATS _mm512_fmadd_ps
#include "instances.h"
#endif
