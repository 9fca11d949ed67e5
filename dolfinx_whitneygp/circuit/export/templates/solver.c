/* A circuit's equations in STATES unknowns, at rest or in a step. The orientation is the sign of
   the determinant on the branch of the training solves, or 0 for any. The integers from `guess` on
   are offsets in d; those of an anchor are of its inputs, its state and its rate. */
typedef struct {
  void (*prepare)(double *, long double *), (*advance)(double *, long double *);
  void (*evaluate)(double *, long double *), (*linearise)(double *, long double *);
  void (*anchor[2])(double *, long double *);
  int orientation, timed;
  int guess, suspect, residual, matrix, anchored[2][3];
} equations;

static double misfit(const equations *q, double *d, long double *e) {
  q->advance(d, e);
  q->evaluate(d, e);
  return length(STATES, d + q->residual);
}

/* Damped Newton, from the state in d. 0 if it fails. It sets `strayed` if it starts or ends against
   the orientation, or ends at a state that is suspect. */
static int iterate(const equations *q, double *d, long double *e, int *strayed) {
  double *v = d + atState, *step = d + atScratch, *last = step + STATES, *lu = last + STATES;
  double error = misfit(q, d, e);
  int solved = error == 0 && !q->orientation, against = 0;
  for (int count = 0; !solved && count < $steps; count++) {
    double size = largest(STATES, v) + $unit, damping = 1, before = error;
    int halving = 0, noisy;
    q->linearise(d, e);
    noisy = error < ($round_off * size + $roughness) * largest(STATES * STATES, d + q->matrix);
    copy(STATES * STATES, d + q->matrix, lu);
    copy(STATES, d + q->residual, step);
    copy(STATES, v, last);
    against = eliminate(STATES, 1, lu, step) == -q->orientation;
    if (!count) *strayed |= against;
    solved = largest(STATES, step) <= $tolerance * size;
    for (; halving < $halvings; halving++, damping /= 2) {
      for (int i = 0; i < STATES; i++) v[i] = last[i] - damping * step[i];
      if (solved || (error = misfit(q, d, e)) < (1 - $decrease * damping) * before) break;
      if ((solved = noisy)) break;
    }
    if (halving == $halvings) {
      copy(STATES, last, v);
      break;
    }
  }
  q->advance(d, e);
  *strayed |= against || (q->timed && d[q->suspect] != 0);
  return solved;
}

/* Solve at the inputs and the rate in `goal`: from the first guess if there are no stages, or else
   by continuation from an anchor. With `slowed`, the rate is at most the anchor's. 0 if it fails,
   1 if it keeps to the solves' branch, and 2 if it strays. */
static int follow(const equations *q, const double *goal, int stages, int side, int slowed,
    double *d, long double *e) {
  double from[COLUMNS + 1], rate = goal[COLUMNS];
  int solved = 0, strayed = side;
  copy(COLUMNS, goal, d + atX);
  d[atRate] = rate;
  if (!stages) {
    q->prepare(d, e);
    copy(STATES, d + q->guess, d + atState);
    solved = iterate(q, d, e, &strayed);
    return solved * (1 + strayed);
  }
  q->anchor[side](d, e);
  copy(COLUMNS, d + q->anchored[side][0], from);
  copy(STATES, d + q->anchored[side][1], d + atState);
  from[COLUMNS] = d[q->anchored[side][2]];
  if (slowed && from[COLUMNS] < rate) rate = from[COLUMNS];
  for (int left = stages - 1; left >= 0; left--) {
    double rest = (double)left / stages;
    for (int i = 0; i < COLUMNS; i++) d[atX + i] = goal[i] + rest * (from[i] - goal[i]);
    if (q->timed) d[atRate] = rate * pow(from[COLUMNS] / rate, rest);
    q->prepare(d, e);
    solved = iterate(q, d, e, &strayed);
  }
  return solved * (1 + strayed);
}

/* The first way that keeps to the branch, or else the first that solves. 0 if none does. */
static int settle(const equations *q, double *d, long double *e) {
  const int stages[] = {0, $stages};
  double goal[COLUMNS + 1];
  int outcome = 0, fallback = -1;
  copy(COLUMNS, d + atX, goal);
  goal[COLUMNS] = q->timed ? d[atRate] : 0;
  for (int k = 0; outcome != 1 && k < (q->anchor[0] ? 3 : 1); k++) {
    outcome = follow(q, goal, stages[k], 0, 0, d, e);
    if (outcome && fallback < 0) fallback = stages[k];
  }
  if (outcome != 1 && fallback >= 0) outcome = follow(q, goal, fallback, 0, 0, d, e);
  if (!outcome && q->anchor[1]) outcome = follow(q, goal, stages[1], 1, 0, d, e);
  if (!outcome && q->anchor[0] && q->timed) outcome = follow(q, goal, 1, 0, 1, d, e);
  d[atStrayed] = outcome == 2;
  return outcome;
}
