#ifdef __x86_64__
#include <immintrin.h>
#define ISA avx2
#define TARGET __attribute__((target("avx2,fma")))
#define BYTES 32
#define FUSED_FLOATS _mm256_fmadd_ps
#include "instances.h"
#endif
