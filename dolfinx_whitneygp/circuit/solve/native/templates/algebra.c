/* Dense linear algebra. A lane is as many numbers as one instruction takes. A product works on
   strips of two lanes, and its right factor lies in panels of PANEL columns. */
#if defined(__GNUC__) && defined(__AVX512F__)
enum { LANE = 8 };
#elif defined(__GNUC__) && defined(__AVX__)
enum { LANE = 4 };
#elif defined(__GNUC__)
enum { LANE = 2 };
#else
enum { LANE = 1 };
#endif
#ifdef __GNUC__
typedef double lane __attribute__((vector_size(8 * LANE), aligned(8), may_alias));
#else
typedef double lane;
#endif
/* Four strips fill the registers. DEPTH terms of both factors stay in the first cache. A row's
   product waits for memory, and asks for its numbers AHEAD. */
enum { STRIP = 2 * LANE, TILE = 4, PANEL = $panel, DEPTH = 128, AHEAD = 64 };

/* These two pass a NaN on, as NumPy does. */
static double larger(double a, double b) { return a > b || a != a ? a : b; }

static double smaller(double a, double b) { return a < b || a != a ? a : b; }

static double largest(int n, const double *a) {
  double s = 0;
  for (int i = 0; i < n; i++) s = larger(s, fabs(a[i]));
  return s;
}

static void copy(int n, const double *from, double *to) {
  int i = 0;
  for (; i + LANE <= n; i += LANE) *(lane *)(to + i) = *(const lane *)(from + i);
  for (; i < n; i++) to[i] = from[i];
}

static void exchange(double *a, double *b) {
  double kept = *a;
  *a = *b;
  *b = kept;
}

/* y += factor x. */
static inline void axpy(int n, double factor, const double *x, double *y) {
  int i = 0;
  for (; i + LANE <= n; i += LANE) *(lane *)(y + i) += factor * *(const lane *)(x + i);
  for (; i < n; i++) y[i] += factor * x[i];
}

static double inner(int n, const double *a, const double *b) {
  lane even = {0}, odd = {0};
  double parts[LANE], s = 0;
  int i = 0;
  for (; i + STRIP <= n; i += STRIP) {
    even += *(const lane *)(a + i) * *(const lane *)(b + i);
    odd += *(const lane *)(a + i + LANE) * *(const lane *)(b + i + LANE);
  }
  *(lane *)parts = even + odd;
  for (; i < n; i++) s += a[i] * b[i];
  for (i = 0; i < LANE; i++) s += parts[i];
  return s;
}

static double length(int n, const double *a) { return sqrt(inner(n, a, a)); }

/* Add a factor times a strip, or its first n entries, to c. With the factor 0 they replace c. */
static inline void deposit(int n, lane left, lane right, double factor, double *c) {
  double strip[STRIP];
  if (n >= STRIP) {
    if (factor) {
      left = *(lane *)c + factor * left;
      right = *(lane *)(c + LANE) + factor * right;
    }
    *(lane *)c = left;
    *(lane *)(c + LANE) = right;
    return;
  }
  *(lane *)strip = left;
  *(lane *)(strip + LANE) = right;
  for (int j = 0; j < n; j++) c[j] = factor ? c[j] + factor * strip[j] : strip[j];
}

/* The strides of c[i][j] = sum_k a[i][k] b[k][j]. Along j they are 1, within a panel of b. */
typedef struct {
  int ai, ak, bk, panel, ci;
} strides;

static inline const double *column(const double *b, const strides *s, unsigned j) {
  return b + j / PANEL * s->panel + j % PANEL;
}

/* From the left lane of a strip with n entries to its right one. If that is not there, it repeats
   the left one. */
static inline int across(int n, const strides *s) {
  return LANE < (int)PANEL ? LANE : n > LANE ? s->panel : 0;
}

/* Up to TILE rows of one strip. A row that is not there repeats the first, and is not stored. */
static void rowTile(int m, int n, int depth, const double *a, const double *b, const strides *s,
    double factor, double *c) {
  const int ak = s->ak, bk = s->bk, gap = across(n, s);
  const double *a1 = a + (m > 1) * s->ai, *a2 = a + (m > 2) * 2 * s->ai;
  const double *a3 = a + (m > 3) * 3 * s->ai;
  lane l0 = {0}, r0 = {0}, l1 = {0}, r1 = {0}, l2 = {0}, r2 = {0}, l3 = {0}, r3 = {0};
  for (long i = 0, j = 0; depth--; i += ak, j += bk) {
    lane left = *(const lane *)(b + j), right = *(const lane *)(b + j + gap);
#if defined(__GNUC__) && defined(__AVX__)
    __asm__("" : "+v"(left), "+v"(right)); /* or GCC loads them again for each row */
#endif
    l0 += a[i] * left, r0 += a[i] * right;
    l1 += a1[i] * left, r1 += a1[i] * right;
    l2 += a2[i] * left, r2 += a2[i] * right;
    l3 += a3[i] * left, r3 += a3[i] * right;
  }
  deposit(n, l0, r0, factor, c);
  if (m > 1) deposit(n, l1, r1, factor, c + s->ci);
  if (m > 2) deposit(n, l2, r2, factor, c + 2 * s->ci);
  if (m > 3) deposit(n, l3, r3, factor, c + 3 * s->ci);
}

/* One row, TILE strips at a time. A strip that is not there repeats the first likewise. */
static void wholeRow(int n, int depth, const double *a, const double *b, const strides *s,
    double factor, double *c) {
  const int ak = s->ak, bk = s->bk;
  for (int at = 0; at < n; at += TILE * STRIP) {
    const int rest = n - at;
    const double *b0 = column(b, s, at), *b1 = rest > STRIP ? column(b, s, at + STRIP) : b0;
    const double *b2 = rest > 2 * STRIP ? column(b, s, at + 2 * STRIP) : b0;
    const double *b3 = rest > 3 * STRIP ? column(b, s, at + 3 * STRIP) : b0;
    const int g0 = across(rest, s), g1 = across(rest - STRIP, s);
    const int g2 = across(rest - 2 * STRIP, s), g3 = across(rest - 3 * STRIP, s);
    lane l0 = {0}, r0 = {0}, l1 = {0}, r1 = {0}, l2 = {0}, r2 = {0}, l3 = {0}, r3 = {0};
    for (long k = 0, j = 0; k < depth; k++, j += bk) {
      const double x = a[k * ak];
#ifdef __GNUC__
      __builtin_prefetch(b0 + j + AHEAD), __builtin_prefetch(b1 + j + AHEAD);
      __builtin_prefetch(b2 + j + AHEAD), __builtin_prefetch(b3 + j + AHEAD);
#endif
      l0 += x * *(const lane *)(b0 + j), r0 += x * *(const lane *)(b0 + j + g0);
      l1 += x * *(const lane *)(b1 + j), r1 += x * *(const lane *)(b1 + j + g1);
      l2 += x * *(const lane *)(b2 + j), r2 += x * *(const lane *)(b2 + j + g2);
      l3 += x * *(const lane *)(b3 + j), r3 += x * *(const lane *)(b3 + j + g3);
    }
    deposit(rest, l0, r0, factor, c + at);
    if (rest > STRIP) deposit(rest - STRIP, l1, r1, factor, c + at + STRIP);
    if (rest > 2 * STRIP) deposit(rest - 2 * STRIP, l2, r2, factor, c + at + 2 * STRIP);
    if (rest > 3 * STRIP) deposit(rest - 3 * STRIP, l3, r3, factor, c + at + 3 * STRIP);
  }
}

/* c = a b, for one row and two or three terms: at a point, a law's slopes times the features. */
static inline void shallowRow(int n, int depth, const double *a, const double *b, const strides *s,
    double *c) {
  const int bk = s->bk;
  const double a0 = a[0], a1 = a[s->ak], a2 = a[(depth - 1) * s->ak];
  for (int j = 0; j < n; j += STRIP) {
    const double *b0 = column(b, s, j), *b1 = b0 + bk, *b2 = b1 + (depth - 2) * bk;
    const int gap = across(n - j, s);
    lane left = a0 * *(const lane *)b0 + a1 * *(const lane *)b1;
    lane right = a0 * *(const lane *)(b0 + gap) + a1 * *(const lane *)(b1 + gap);
    if (depth == 3) left += a2 * *(const lane *)b2, right += a2 * *(const lane *)(b2 + gap);
    deposit(n - j, left, right, 0, c + j);
  }
}

/* c += factor a b, or c = a b if the factor is 0. It may read to the end of b's last panel. */
static void multiply(int m, int n, int depth, const double *a, const double *b, const strides *s,
    double factor, double *c) {
  if (!factor && (depth == 2 || depth == 3)) {
    for (int i = 0; i < m; i++) shallowRow(n, depth, a + i * s->ai, b, s, c + i * s->ci);
    return;
  }
  if (m < TILE - 1) {
    for (int i = 0; i < m; i++) wholeRow(n, depth, a + i * s->ai, b, s, factor, c + i * s->ci);
    return;
  }
  for (int k = 0; k < depth; k += DEPTH, factor = factor ? factor : 1)
    for (int j = 0; j < n; j += STRIP)
      for (int i = 0; i < m; i += TILE)
        rowTile(m - i, n - j, depth - k < DEPTH ? depth - k : DEPTH, a + i * s->ai + k * s->ak,
            column(b, s, j) + k * s->bk, s, factor, c + i * s->ci + j);
}

/* P a = L U in place, by blocks with partial pivoting. The matrix lies column by column, and is
   followed by room for its n pivots' rows. U's diagonal is kept as its inverse. Gives the sign of
   the determinant, or 0 for a singular matrix, whose factors then give NaN. */
static int factorise(int n, double *a) {
  const strides trailing = {n, 1, n, PANEL, n};
  int sign = 1;
  for (int first = 0; first < n; first += PANEL) {
    const int end = first + PANEL < n ? first + PANEL : n;
    for (int k = first; k < end; k++) {
      double *own = a + k * n, most = fabs(own[k]), inverse;
      int p = k;
      for (int i = k + 1; i < n; i++)
        if (fabs(own[i]) > most) most = fabs(own[p = i]);
      for (int j = 0; p != k && j < n; j++) exchange(a + j * n + k, a + j * n + p);
      a[n * n + k] = p;
      sign *= !(most > 0) ? 0 : (p != k) != (own[k] < 0) ? -1 : 1;
      own[k] = inverse = most > 0 ? 1 / own[k] : (double)NAN;
      for (int i = k + 1; i < n; i++) own[i] *= inverse;
      for (int j = k + 1; j < end; j++)
        axpy(n - k - 1, -a[j * n + k], own + k + 1, a + j * n + k + 1);
    }
    if (end == n) break;
    for (int k = first; k < end; k++)
      for (int i = k + 1; i < end; i++)
        for (int j = end; j < n; j++) a[j * n + i] -= a[k * n + i] * a[j * n + k];
    multiply(n - end, n - end, PANEL, a + end * n + first, a + first * n + end, &trailing, -1,
        a + end * n + end);
  }
  return sign;
}

/* Solve a x = b in place, from a's factors. */
static void substitute(int n, const double *lu, double *x) {
  for (int k = 0; k < n; k++) exchange(x + k, x + (int)lu[n * n + k]);
  for (int k = 0; k < n; k++) axpy(n - k - 1, -x[k], lu + k * n + k + 1, x + k + 1);
  for (int k = n - 1; k >= 0; k--) axpy(k, -(x[k] *= lu[k * n + k]), lu + k * n, x);
}

/* The same for a's transpose. */
static void substituteTransposed(int n, const double *lu, double *x) {
  for (int k = 0; k < n; k++) x[k] = (x[k] - inner(k, lu + k * n, x)) * lu[k * n + k];
  for (int k = n - 1; k >= 0; k--) x[k] -= inner(n - k - 1, lu + k * n + k + 1, x + k + 1);
  for (int k = n - 1; k >= 0; k--) exchange(x + k, x + (int)lu[n * n + k]);
}
