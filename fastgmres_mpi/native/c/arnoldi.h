/* Twins of methods in hessenberg.py and arnoldi.py of krylov/method, which explain them. */

static double NAME(rotate)(Hessenberg *s, int64_t j) {
  scalar *h = COLUMN(s->R, j), *sines = s->sines, *rest = s->rest;
  memcpy(h, COLUMN(s->H, j), (j + 2) * sizeof *h);
  for (int64_t i = 0; i < j; i++) {
    const scalar upper = s->cosines[i] * h[i] + sines[i] * h[i + 1];
    h[i + 1] = s->cosines[i] * h[i + 1] - CONJ(sines[i]) * h[i], h[i] = upper;
  }
  const double lead = sqrt(SQUARE(h[j])), below = creal(h[j + 1]), size = sqrt(lead * lead + below * below);
  const scalar phase = lead ? h[j] / lead : 1;
  const double cosine = s->cosines[j] = size ? lead / size : 0, sine = size ? below / size : 1;
  h[j] = phase * size, sines[j] = phase * sine;
  ((scalar *)s->g)[j] = cosine * rest[j], rest[j + 1] = -CONJ(sines[j]) * rest[j];
  s->residuals[j + 1] = sine * s->residuals[j], s->m = j + 1;
  return size;
}

void NAME(back_substitute)(const Hessenberg *s, int64_t m, scalar *y) {
  for (int64_t j = m - 1; j >= 0; j--) {
    const scalar *r = COLUMN(s->R, j), value = y[j] /= r[j];
    for (int64_t i = 0; i < j; i++) y[i] -= value * r[i];
  }
}

static scalar NAME(dot)(const scalar *a, const scalar *b, int64_t n) {
  scalar sum = 0;
  for (int64_t i = 0; i < n; i++) sum += CONJ(a[i]) * b[i];
  return sum;
}

/* V^H x over all ranks, for each x of the last `count` of V's first `rows`. Uses 2 rows + 2 of each. */
static int NAME(sum_dots)(Arnoldi *a, int64_t rows, int64_t count, scalar *local, scalar *total) {
  const int64_t n = rows * count;
  memset(local, 0, n * sizeof *local);
  a->dots(a->length, rows, a->V, a->stride, count, local);
  local[n] = a->stop, local[n + 1] = a->save, a->sums++;
  if (add_up(&a->sum, local, total, (n + 2) * sizeof(scalar) / sizeof(double))) return MPI_FAILED;
  a->stop = total[n] != 0, a->save = total[n + 1] != 0;
  return 0;
}

int NAME(project)(Arnoldi *a) {
  Hessenberg *s = a->hessenberg;
  const int64_t m = s->m, rows = m + 2;
  scalar *new_v = a->work, *new_w = new_v + rows, *c = new_w + rows + 2, *with_w = c + rows;
  scalar *h = COLUMN(s->H, m), *v = (scalar *)a->V + m * a->stride;
  if (NAME(sum_dots)(a, rows, 2, new_v, c)) return MPI_FAILED;
  const double square = creal(with_w[m + 1]), size = a->size = sqrt(square);
  a->pivot = a->eta = 0;
  if (!(size > a->least_size && size < 1 / a->least_size)) return 0;
  a->inner_residual = sqrt(fmax(creal(c[m]) - 2 * creal(with_w[m]) + square, 0));

  const double alpha = sqrt(fmax(creal(c[m] - NAME(dot)(c, c, m)), a->eps));
  if (m > a->opened_at) {
    scalar *column = COLUMN(s->H, m - 1);
    for (int64_t i = 0; i < m; i++) column[i] += creal(column[m]) * c[i];
    column[m] *= alpha;
    NAME(rotate)(s, m - 1);
  }

  memcpy(h, with_w, m * sizeof *h);
  h[m] = (with_w[m] - NAME(dot)(c, with_w, m)) / alpha;
  const double left = square - creal(NAME(dot)(h, h, m + 1));
  const int cancelled = left < a->cancels * square;
  double eta = cancelled ? size : sqrt(left);
  for (int64_t i = 0; i < m; i++) new_v[i] = -c[i] / alpha, new_w[i] = (-h[i] - h[m] * new_v[i]) / eta;
  new_v[m] = 1 / alpha, new_v[m + 1] = 0, new_w[m] = -h[m] / alpha / eta, new_w[m + 1] = 1 / eta;
  a->combine(a->length, rows, a->V, a->stride, 2, new_v, v);
  if (cancelled) {
    scalar *again = with_w;
    if (NAME(sum_dots)(a, rows, 1, new_v, again)) return MPI_FAILED;
    const double whole = creal(again[m + 1]);
    const double rest = sqrt(fmax(whole - creal(NAME(dot)(again, again, m + 1)), a->eps * whole));
    for (int64_t i = 0; i < rows; i++) new_w[i] = (i <= m ? -again[i] : 1) / rest;
    if (rest > 0) a->combine(a->length, rows, a->V, a->stride, 1, new_w, v + a->stride);
    eta = rest * rest > sqrt(a->eps) * whole ? size * rest : 0;
    c[m] = alpha;
    for (int64_t i = 0; i <= m; i++) h[i] += size * again[i], c[i] -= h[i];
    a->inner_residual = sqrt(creal(NAME(dot)(c, c, m + 1)) + eta * eta);
  }
  h[m + 1] = a->eta = eta;
  a->pivot = NAME(rotate)(s, m);
  return 0;
}

/* z = R v and w = L A z, until column `end`, a residual of `floor`, or an h(j+1, j) below `tiny` times its column. */
int NAME(fgmres_steps)(Arnoldi *a, scalar *Z, const Map *precondition, const Map *apply, int64_t end,
                      double floor, double tiny) {
  const Hessenberg *s = a->hessenberg;
  int error = a->steps = 0;
  do {
    a->steps++;
    scalar *v = (scalar *)a->V + s->m * a->stride, *z = Z + s->m * a->stride;
    if (precondition->apply) error = precondition->apply(precondition->context, v, z);
    else memcpy(z, v, a->length * sizeof *z);
    if (error || (error = apply->apply(apply->context, z, v + a->stride)) || (error = NAME(project)(a))) break;
  } while (a->eta > tiny * a->size && s->m < end && s->residuals[s->m] > floor && !a->stop);
  return error;
}
