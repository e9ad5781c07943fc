#ifdef __x86_64__
#include <immintrin.h>
#define ISA avx2
#define TARGET __attribute__((target("avx2,fma")))
#define BYTES 32
#define FUSED(type) _mm256_fmadd_##type
#define WIDENED(floats) _mm256_cvtps_pd(_mm_loadu_ps(floats))
#include "instances.h"
#endif
