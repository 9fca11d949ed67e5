/* An instruction is three nested loops of one operation, in INSTRUCTION integers: the operation;
   which of its arrays are extended; the loops' lengths and a product's depth; and for the target
   and three operands, an address and three strides. A negative address is among the numbers.

   An extended value is a long double, kept as two doubles side by side whose sum it is. */
enum { $operations };
enum { OPERATION, EXTENDED, LENGTHS, TARGET = 6, FIRST = 10, SECOND = 14, THIRD = 18, INSTRUCTION = 22 };

static inline double entry(int operation, double a, double b, double c) {
  (void)b, (void)c;
  switch (operation) {
$cases  default: return a;
  }
}

$if exponential
/* As expl, which takes ten times as long: 2^(k / 32) exp(r + rest). ln 2 is in two parts, so that r
   is exact. It is below 0.011, and the series' terms after it need only double precision. */
static inline long double exponential(long double x) {
  static const double roots[][2] = {$roots};
  const double high = (double)x, low = (double)(x - high);
  union { unsigned long long bits; double value; } power;
  double r, rest, t, t2, root, tail;
  int k;
  if (!(fabs(high) < 650)) return exp(high);
  k = (int)(high * (32 * 1.4426950408889634) + (32 * 1023 + 0.5));
  power.bits = (unsigned long long)(k / 32) << 52;
  r = high - (k - 32 * 1023) * (0x1.62e42feep-1 / 32);
  rest = low - (k - 32 * 1023) * (1.9082149292705877e-10 / 32);
  t = r + rest, t2 = t * t;
  rest += t2 * (1.0 / 2 + t * (1.0 / 6) + t2 * (1.0 / 24 + t * (1.0 / 120)
      + t2 * (1.0 / 720 + t * (1.0 / 5040) + t2 * (1.0 / 40320))));
  root = roots[k % 32][0] * power.value;
  tail = roots[k % 32][1] * power.value * (1 + r + rest);
  return root + (root * ((long double)r + rest) + tail);
}

$end
static long double extendedEntry(int operation, long double a, long double b, long double c) {
  (void)b, (void)c;
  switch (operation) {
$extended_cases  default: return a;
  }
}

static inline long double fetch(const double *a, int extended) {
  return extended ? (long double)a[0] + a[1] : a[0];
}

static inline void store(long double value, double *to) {
  const double high = (double)value;
  const double low = (double)(value - high);
  to[0] = high;
  to[1] = isfinite(high) ? low : 0;
}

/* The two inner loops of an instruction in extended precision. */
static void extendedLoops(const int *code, double *to, const double *a, const double *b,
    const double *c) {
  const int operation = code[OPERATION], n = code[LENGTHS + 2], is = code[EXTENDED];
  const int st = code[TARGET + 3], sa = code[FIRST + 3], sb = code[SECOND + 3], sc = code[THIRD + 3];
#define EXTENDED_LOOPS(each, last) \
  for (int j = code[LENGTHS + 1]; j--; to += code[TARGET + 2]) { \
    long double s = 0; \
    for (long i = 0; i < n; i++) { \
      const long double x = fetch(a + i * sa, is & 2), y = fetch(b + i * sb, is & 4); \
      (void)y; \
      each; \
    } \
    last; \
    a += code[FIRST + 2], b += code[SECOND + 2], c += code[THIRD + 2]; \
  } \
  break
#define ENTRYWISE(formula) EXTENDED_LOOPS(store(formula, to + i * st), (void)s)
#define REDUCED(formula) EXTENDED_LOOPS(s = formula, store(s, to))
  switch (operation) {
  case doAdd: ENTRYWISE(x + y);
  case doMul: ENTRYWISE(x * y);
$if exponential
  case doExp: ENTRYWISE(exponential(x));
$end
  case doDot: REDUCED(s + x * y);
  case doGreatest: REDUCED(i ? extendedEntry(doMax, s, x, 0) : x);
  case doLeast: REDUCED(i ? extendedEntry(doMin, s, x, 0) : x);
  default: ENTRYWISE(extendedEntry(operation, x, y, fetch(c + i * sc, is & 8)));
  }
#undef REDUCED
#undef ENTRYWISE
#undef EXTENDED_LOOPS
}

$if vector_functions
/* The C library's own functions of a whole lane. */
#if defined(__AVX2__) && defined(__x86_64__) && defined(__GLIBC__)
#if __GLIBC_PREREQ(2, 22)
#ifdef __AVX512F__
#define LANE_FUNCTION(name) _ZGVeN8##name
#else
#define LANE_FUNCTION(name) _ZGVdN4##name
#endif
lane LANE_FUNCTION(v_exp)(lane), LANE_FUNCTION(v_log)(lane), LANE_FUNCTION(vv_pow)(lane, lane);

/* Where the base is positive, this takes half as long as pow. */
static inline lane lanePower(lane base, lane exponent) {
  const lane logarithm = exponent * LANE_FUNCTION(v_log)(base);
  double sum = 0;
  for (int i = 0; i < LANE; i++) sum += logarithm[i];
  return isfinite(sum) ? LANE_FUNCTION(v_exp)(logarithm) : LANE_FUNCTION(vv_pow)(base, exponent);
}
#endif
#endif

$end
/* The usual operations a lane at a time, for operands with the stride 1 or 0. Gives how many
   entries it has done. */
static int laneLoop(int operation, int n, double *to, const double *a, int sa, const double *b,
    int sb, const double *c, int sc) {
  double repeated[3][LANE], found[LANE];
  int i = 0;
  for (int j = 0; j < LANE; j++) repeated[0][j] = *a, repeated[1][j] = *b, repeated[2][j] = *c;
  a = sa ? a : repeated[0];
  b = sb ? b : repeated[1];
  c = sc ? c : repeated[2];
#define EACH_LANE(formula) \
  for (; i + LANE <= n; i += LANE, a += sa * LANE, b += sb * LANE) { \
    const lane x = *(const lane *)a, y = *(const lane *)b; \
    (void)y; \
    *(lane *)(to + i) = formula; \
  } \
  break
/* C has no operator on lanes for these. A compiler makes one of a loop that it knows whole. */
#define EACH_ENTRY(known) \
  case known: \
    for (; i + LANE <= n; i += LANE, a += sa * LANE, b += sb * LANE, c += sc * LANE) { \
      for (int j = 0; j < LANE; j++) found[j] = entry(known, a[j], b[j], c[j]); \
      *(lane *)(to + i) = *(const lane *)found; \
    } \
    break
  switch (operation) {
  case doCopy: EACH_LANE(x);
  case doAdd: EACH_LANE(x + y);
  case doMul: EACH_LANE(x * y);
  case doDiv: EACH_LANE(x / y);
  EACH_ENTRY(doLess);
  EACH_ENTRY(doSelect);
  EACH_ENTRY(doMax);
  EACH_ENTRY(doMin);
  EACH_ENTRY(doAbs);
  EACH_ENTRY(doSqrt);
$if vector_functions
#ifdef LANE_FUNCTION
  case doExp: EACH_LANE(LANE_FUNCTION(v_exp)(x));
  case doLog: EACH_LANE(LANE_FUNCTION(v_log)(x));
  case doPow: EACH_LANE(lanePower(x, y));
#endif
$end
  }
#undef EACH_ENTRY
#undef EACH_LANE
  return i;
}

static void innerLoop(const int *code, double *to, const double *a, const double *b,
    const double *c) {
  const int operation = code[OPERATION], n = code[LENGTHS + 2];
  const int st = code[TARGET + 3], sa = code[FIRST + 3], sb = code[SECOND + 3], sc = code[THIRD + 3];
  double s = operation == doDot ? 0 : *a;
  int i = 0;
  switch (operation) {
  case doFactorise:
    factorise(n, to);
    return;
  case doSubstitute:
    substitute(n, a, to);
    return;
  case doSubstituteTransposed:
    substituteTransposed(n, a, to);
    return;
  case doDot:
    if (sa == 1 && sb == 1) s = inner(n, a, b);
    else for (; i < n; i++) s += a[i * sa] * b[i * sb];
    break;
  case doGreatest:
    for (; i < n; i++) s = larger(s, a[i * sa]);
    break;
  case doLeast:
    for (; i < n; i++) s = smaller(s, a[i * sa]);
    break;
  default:
    if (n >= LANE && st == 1 && sa <= 1 && sb <= 1 && sc <= 1)
      i = laneLoop(operation, n, to, a, sa, b, sb, c, sc);
    for (; operation == doCopy && i < n; i++) to[i * st] = a[i * sa];
    for (; operation == doAdd && i < n; i++) to[i * st] = a[i * sa] + b[i * sb];
    for (; operation == doMul && i < n; i++) to[i * st] = a[i * sa] * b[i * sb];
    for (; i < n; i++) to[i * st] = entry(operation, a[i * sa], b[i * sb], c[i * sc]);
    return;
  }
  *to = s;
}

static inline const double *operand(int address, const double *numbers, const double *work) {
  return address < 0 ? numbers + ~address : work + address;
}

static void execute(const int *code, const double *numbers, double *work) {
  for (; code[OPERATION] != doStop; code += INSTRUCTION) {
    const int *n = code + LENGTHS, *t = code + TARGET;
    const int *p = code + FIRST, *q = code + SECOND, *r = code + THIRD;
    const double *a = operand(*p, numbers, work), *b = operand(*q, numbers, work);
    const double *c = operand(*r, numbers, work);
    double *to = work + *t;
    if (code[OPERATION] == doProduct) {
      const strides s = {p[2], p[3], q[2], q[3], t[2]};
      for (int i = 0; i < n[0]; i++)
        multiply(n[1], n[2], n[3], a + i * p[1], b + i * q[1], &s, 0, to + i * t[1]);
    } else if (code[EXTENDED]) {
      for (int i = 0; i < n[0]; i++)
        extendedLoops(code, to + i * t[1], a + i * p[1], b + i * q[1], c + i * r[1]);
    } else if (code[OPERATION] >= doCopy && n[0] * n[1] * n[2] == 1) {
      *to = entry(code[OPERATION], *a, *b, *c); /* most of a band's formula */
    } else {
      for (int i = 0; i < n[0]; i++)
        for (int j = 0; j < n[1]; j++)
          innerLoop(code, to + i * t[1] + j * t[2],
              a + i * p[1] + j * p[2], b + i * q[1] + j * q[2], c + i * r[1] + j * r[2]);
    }
  }
}
