static double larger(double a, double b) { return a > b || a != a ? a : b; }

static double smaller(double a, double b) { return a < b || a != a ? a : b; }

static double signum(double a) { return a > 0 ? 1 : a < 0 ? -1 : a; }

static long double largerl(long double a, long double b) { return a > b || a != a ? a : b; }

static long double smallerl(long double a, long double b) { return a < b || a != a ? a : b; }

static double largest(int n, const double *a) {
  double s = 0;
  for (int i = 0; i < n; i++) s = larger(s, fabs(a[i]));
  return s;
}

static double length(int n, const double *a) {
  double s = 0;
  for (int i = 0; i < n; i++) s += a[i] * a[i];
  return sqrt(s);
}

static void copy(int n, const double *from, double *to) {
  for (int i = 0; i < n; i++) to[i] = from[i];
}

static void exchange(double *a, double *b) {
  double kept = *a;
  *a = *b;
  *b = kept;
}

/* Solve a x = b in place for each row b, by Gauss with partial pivoting. It spoils a, and
   gives the sign of its determinant. */
static int eliminate(int n, int rows, double *restrict a, double *restrict b) {
  int sign = 1;
  for (int k = 0; k < n; k++) {
    int p = k;
    for (int i = k + 1; i < n; i++)
      if (fabs(a[i * n + k]) > fabs(a[p * n + k])) p = i;
    for (int j = k; j < n; j++) exchange(a + k * n + j, a + p * n + j);
    for (int r = 0; r < rows; r++) exchange(b + r * n + k, b + r * n + p);
    if ((p != k) != (a[k * n + k] < 0)) sign = -sign;
    for (int i = k + 1; i < n; i++) {
      double f = a[i * n + k] / a[k * n + k];
      for (int j = k + 1; j < n; j++) a[i * n + j] -= f * a[k * n + j];
      for (int r = 0; r < rows; r++) b[r * n + i] -= f * b[r * n + k];
    }
  }
  for (int r = 0; r < rows; r++)
    for (int i = n - 1; i >= 0; i--) {
      double s = b[r * n + i];
      for (int j = i + 1; j < n; j++) s -= a[i * n + j] * b[r * n + j];
      b[r * n + i] = s / a[i * n + i];
    }
  return sign;
}
