/* Vector arithmetic for one scalar type, then the kernels written in it. Complex numbers lie
   interleaved, as NumPy and PETSc keep them. */
#if SINGLE
#define real float
#define bits int32_t
#define REALS (BYTES / 4)
#else
#define real double
#define bits int64_t
#define REALS (BYTES / 8)
#endif

#if COMPLEX
#define scalar real _Complex
#define wide double _Complex
#define stored float _Complex
#define CONJ(a) conj(a)
#else
#define scalar real
#define wide double
#define stored float
#define CONJ(a) (a)
#endif

#define LANES (REALS / (1 + COMPLEX))
#define PARTS (RUN / LANES)
#define vec NAME(vec)
#define mask NAME(mask)
#define in_memory NAME(in_memory)
#define AT(pointer) (*(in_memory *)(pointer))

/* GCC for aarch64 fails on a vector that has the second type's attributes and is passed by value. */
typedef real vec __attribute__((vector_size(BYTES)));
typedef real in_memory __attribute__((vector_size(BYTES), aligned(sizeof(real)), may_alias));
typedef bits mask __attribute__((vector_size(BYTES)));

/* Packed matrices are in single precision, whatever the vectors are in. */
#define load NAME(load)
INLINE vec load(const stored *a) {
#if SINGLE
  return AT(a);
#elif defined(WIDENED)
  return WIDENED((const float *)a);
#else
  return (vec){((const float *)a)[0], ((const float *)a)[1]};
#endif
}

#define spread NAME(spread)
INLINE vec spread(scalar a) {
#if COMPLEX
  vec v = {0};
  UNROLLED for (int i = 0; i < REALS; i++) v[i] = i & 1 ? __imag__ a : __real__ a;
  return v;
#else
  return a - (vec){0};
#endif
}

#define times NAME(times)
INLINE vec times(vec a, vec x) {
#if COMPLEX
  vec re = {0}, im = {0}, swapped = {0}, sign = {0};
  UNROLLED for (int i = 0; i < REALS; i++) {
    re[i] = a[i & ~1], im[i] = a[i | 1];
    swapped[i] = x[i ^ 1], sign[i] = i & 1 ? 1 : -1;
  }
  return re * x + im * sign * swapped;
#else
  return a * x;
#endif
}

/* sum + a x. Its rounding may depend on the processor, so it is for a rank's own rows only. */
#define plus NAME(plus)
INLINE vec plus(vec sum, vec a, vec x) {
#if defined(FUSED) && SINGLE && !COMPLEX
  return FUSED(ps)(a, x, sum);
#elif defined(FUSED) && !COMPLEX
  return FUSED(pd)(a, x, sum);
#else
  return sum + times(a, x);
#endif
}

#define conjugate NAME(conjugate)
INLINE vec conjugate(vec a) {
  vec sign = {0};
  UNROLLED for (int i = 0; i < REALS; i++) sign[i] = COMPLEX && i & 1 ? -1 : 1;
  return a * sign;
}

#include "dense.h"
#include "sketch.h"
#include "sliced.h"
#if SINGLE
#include "steps.h"
#else
#include "smoother.h"
#include "transposed.h"
#include "panel.h"
#include "cycle.h"
#include "qr.h"
#endif

#undef TYPE
#undef SINGLE
#undef COMPLEX
#undef real
#undef bits
#undef REALS
#undef scalar
#undef wide
#undef stored
#undef CONJ
