/* The kernels for each scalar type, named as in dots_float64_avx2. */
#include "common.h"

#define NAME(name) JOIN(JOIN(name, TYPE), ISA)
#define INLINE static inline TARGET __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

#define TYPE float32
#define SINGLE 1
#define COMPLEX 0
#include "lanes.h"

#define TYPE float64
#define SINGLE 0
#define COMPLEX 0
#include "lanes.h"

#define TYPE complex64
#define SINGLE 1
#define COMPLEX 1
#include "lanes.h"

#define TYPE complex128
#define SINGLE 0
#define COMPLEX 1
#include "lanes.h"
