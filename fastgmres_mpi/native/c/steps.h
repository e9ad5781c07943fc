/* The steps of a polynomial basis, for any Operator. */

/* out = c[0] A x + c[1] p + c[2] q, and sums += S p */
static TARGET int NAME(sketched_product)(const Matrix *A, const scalar *x, scalar *out, const scalar *c,
                                         const scalar *p, const scalar *q, const Sketch *sketch, wide *sums) {
  const NAME(Pass) pass = {out, NULL, p, q, {spread(c[0]), spread(c[1]), spread(c[2])}, *sketch};
  return NAME(product)(RECUR, A, x, &pass, c[0], sketch, sums);
}

/* next = c[0] op b + c[1] b + c[2] previous, and sums += S b */
static TARGET int NAME(step)(const Operator *op, const scalar *b, const scalar *previous, scalar *next,
                             const scalar *c, const Sketch *sketch, wide *sums) {
  static const scalar plain[3] = {1, 0, 0};
  const Map left = op->left, right = op->right;
  if (right.apply && right.apply(right.context, b, op->work)) return 1;
  const scalar *x = right.apply ? op->work : b;
  if (!left.apply) return NAME(sketched_product)(op->matrix, x, next, c, b, previous, sketch, sums);
  if (NAME(sketched_product)(op->matrix, x, next, plain, b, b, sketch, sums)) return 1;
  if (left.apply(left.context, next, next)) return 1;
  NAME(recur)(op->matrix->length, next, b, previous, c, sketch, NULL);
  return 0;
}

/* For j in [k, k + count), the step from B[j] to B[j+1], each with the next three c.
   A vector is whole only once its halo is in, so it is sketched by the step that reads it next:
   sums[i] += S B[k+i], for i up to count. */
TARGET int NAME(steps)(const Operator *op, scalar *B, int64_t stride, int64_t k, int64_t count,
                       const scalar *c, const Sketch *sketch, wide *sums) {
  const int64_t length = op->matrix->length;
  for (int64_t run = 0; !k && run < length / RUN; run++) {
    const uint64_t h = mix(sketch->key, sketch->first / RUN + run);
    sketch->drawn[run].bucket = bucket(h, sketch->size), sketch->drawn[run].signs = h & 0xFFFF;
  }
#ifdef __x86_64__
  /* The front of a spreading sparse vector is full of subnormals, which are slow. */
  const unsigned mode = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(mode | 0x8040);
#endif
  int failed = 0;
  for (int64_t i = 0; i < count && !failed; i++, c += 3) {
    scalar *b = B + (k + i) * stride, *previous = c[2] != 0 ? b - stride : b;
    failed = NAME(step)(op, b, previous, b + stride, c, sketch, sums + i * sketch->size);
  }
  NAME(recur)(length, B + (k + count) * stride, NULL, NULL, NULL, sketch, sums + count * sketch->size);
#ifdef __x86_64__
  __builtin_ia32_ldmxcsr(mode);
#endif
  return failed;
}
