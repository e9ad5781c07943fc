#ifdef __x86_64__
#include <immintrin.h>
#define ISA avx512
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl")))
#define BYTES 64
#define FUSED(type) _mm512_fmadd_##type
#define WIDENED(floats) _mm512_cvtps_pd(_mm256_loadu_ps(floats))
#include "instances.h"
#endif
