/* A procedure: a head of integers, and then the instructions of its stages. The head has where
   each stage starts, or 0 without it; addresses in the work array; and plain integers.

   The search for the state is that of newton.py and continuation.py, with a short cut that
   leaves its solution as it is: Broyden's method, for as long as it contracts. */
enum { $head };
enum { $outcomes };
/* The solver's memory is the rate of its factors, or 0 without any; the iterations that their age
   has cost; the order of its extrapolation; and then the arrays of `begin`. */
enum { KEPTRATE, WASTED, ORDER, ARRAYS, ORDERS = $orders };

typedef struct {
  const int *head;
  const double *numbers;
  double *work;
  int n;                         /* the number of states */
  double *v;                     /* the state */
  double *memory, *lu;           /* that memory, and in it J's factors, */
  double *update, *differences;  /* Broyden's update to them, transposed, and those of `remember` */
  double *step, *plain, *next;   /* the last step, J's own next one, and Broyden's */
  double *last, *best;           /* the state to go back to, and the best of the attempts */
  double *goal;                  /* the inputs and the rate that were asked for */
  double unit, roughness;        /* as in newton.py */
  int linearised, against;       /* whether this attempt has a J, and one against the orientation */
} search;

static double *place(const search *s, int what) { return s->work + s->head[what]; }

static void stage(const search *s, int which) {
  execute(s->head + s->head[which], s->numbers, s->work);
}

static search begin(const int *head, const double *numbers, double *work) {
  search s;
  const int n = s.n = head[hasStates];
  s.head = head;
  s.numbers = numbers;
  s.work = work;
  s.v = place(&s, atState);
  s.memory = place(&s, atMemory);
  s.lu = s.memory + ARRAYS;
  s.update = s.lu + n * n + n;
  s.differences = s.update + n * n;
  s.step = place(&s, atScratch);
  s.plain = s.step + n;
  s.next = s.plain + n;
  s.last = s.next + n;
  s.best = s.last + n;
  s.goal = s.best + n;
  s.unit = *operand(head[atUnit], numbers, work);
  s.roughness = head[isRough] * $roughness * s.unit;
  s.linearised = s.against = 0;
  return s;
}

/* Evaluate the residual at the state. Gives its length. */
static double misfit(const search *s) {
  stage(s, toAdvance);
  stage(s, toEvaluate);
  return length(s->n, place(s, atResidual));
}

/* Factorise Newton's matrix J at the last residual, and see if it is against the orientation. */
static void linearise(search *s) {
  const int n = s->n, wanted = s->head[hasOrientation];
  stage(s, toLinearise);
  copy(n * n, place(s, atMatrix), s->lu);
  s->memory[KEPTRATE] = s->head[isTimed] ? *place(s, atRate) : 0;
  s->memory[WASTED] = 0;
  for (int i = 0; i < n * n; i++) s->update[i] = 0;
  s->against = factorise(n, s->lu) != wanted && wanted;
  s->linearised = 1;
}

static void newtonStep(const search *s, double *step) {
  const double *residual = place(s, atResidual);
  for (int i = 0; i < s->n; i++) step[i] = -residual[i];
  substitute(s->n, s->lu, step);
}

/* Broyden's method, with (I + update) J^-1 as the inverse. `before` is the length of the step that
   led here, or 0. The steps must stay below a bound that halves each time, so they stay where J's
   own would. Gives the number of steps; or 0, with all as it was, if they did not converge so. */
static int broyden(const search *s, double before, double precision) {
  const int n = s->n;
  const strides rows = {0, 1, n, PANEL, 0};
  double *w = s->next, bound = before ? before / 2 : HUGE_VAL;
  int count = 1;
  copy(n, s->v, s->last);
  for (; count <= $quick_steps; count++) {
    const double size = largest(n, s->v);
    const double noise = $noise * (size + s->unit) + $rough_noise * s->roughness;
    double now, left, gain = 1;
    newtonStep(s, s->plain);
    multiply(1, n, n, s->plain, s->update, &rows, 0, w);
    axpy(n, 1, s->plain, w);
    now = length(n, w);
    left = now * (before ? larger(now / before, $contraction) : $first_contraction);
    if (left <= precision * size || (before && now > before / 2 && now <= noise)) {
      axpy(n, 1, w, s->v);
      return count;
    }
    if (now < $secant * before) {
      const double denominator = before * before - inner(n, s->step, w);
      const strides outer = {1, 0, 0, PANEL, n};
      for (int i = 0; i < n; i++) s->plain[i] = s->step[i] + inner(n, s->update + i * n, s->step);
      multiply(n, n, 1, s->plain, w, &outer, 1 / denominator, s->update);
      gain = before * before / denominator;
    }
    before = gain * now;
    if (!(before < bound)) break;
    bound = (bound < HUGE_VAL ? bound : before) / 2;
    for (int i = 0; i < n; i++) s->v[i] += s->step[i] = gain * w[i];
    misfit(s);
  }
  copy(n, s->last, s->v);
  if (count > 1) misfit(s);
  return 0;
}

/* Damped Newton's method from the state. Gives whether it solved. */
static int newton(search *s, int *strayed) {
  const int n = s->n, lastMatrix = s->head[hasOrientation] || s->head[needsMatrix];
  double error = misfit(s);
  if (largest(n, place(s, atResidual)) == 0) return 1;
  for (int count = 1; count <= $steps; count++) {
    const double size = largest(n, s->v) + s->unit, before = error;
    double damping = 1;
    int halving = 0, noisy;
    linearise(s);
    *strayed |= s->against && count == 1;
    newtonStep(s, s->step);
    if (s->head[isLinear] || largest(n, s->step) <= $tolerance * size) {
      axpy(n, 1, s->step, s->v);
      return isfinite(largest(n, s->v)) != 0;
    }
    if (count == $steps) break;
    noisy = error < ($round_off * size + s->roughness) * largest(n * n, place(s, atMatrix));
    copy(n, s->v, s->last);
    for (; halving < $halvings; halving++, damping /= 2) {
      for (int i = 0; i < n; i++) s->v[i] = s->last[i] + damping * s->step[i];
      if ((error = misfit(s)) < (1 - $decrease * damping) * before) break;
      if (noisy) return 1;
    }
    if (halving == $halvings) {
      copy(n, s->last, s->v);
      break;
    }
    if (halving || !broyden(s, length(n, s->step), lastMatrix ? $first_precision : $precision))
      continue;
    if (!lastMatrix) return 1;
    error = misfit(s);
  }
  return 0;
}

/* One run of Newton's method on the prepared equations. It strays if it starts or ends against the
   orientation, or ends at a state that is suspect. */
static int attempt(search *s, int *strayed) {
  int solved;
  s->linearised = 0;
  solved = newton(s, strayed);
  stage(s, toAdvance);
  if (s->head[hasOrientation] && !s->linearised) stage(s, toEvaluate), linearise(s);
  *strayed |= s->against;
  *strayed |= s->head[isTimed] && *place(s, atSuspect) != 0;
  return solved ? *strayed : isFailed;
}

/* Set the inputs and the rate to what lies the share `rest` of the way back to an anchor. */
static void approach(const search *s, double rate, double rest) {
  const int inputs = s->head[hasInputs];
  const double *anchor = place(s, atAnchor);
  double *x = place(s, atInputs);
  for (int i = 0; i < inputs; i++)
    x[i] = rest ? s->goal[i] + rest * (anchor[i] - s->goal[i]) : s->goal[i];
  if (s->head[isTimed])
    *place(s, atRate) = rest ? rate * pow(anchor[inputs + s->n] / rate, rest) : rate;
}

/* Solve again by stages from an anchor, unless the outcome is already the `best` that this way can
   give. That is isFollowed or isStrayed, which are also the values 0 and 1 of `strayed`. With no
   stages the rate is at most the anchor's. The best state is kept, with its rate after the goal's. */
static int retry(search *s, int toAnchor, int stages, int best, int outcome) {
  const int inputs = s->head[hasInputs];
  const double *anchor = place(s, atAnchor);
  double rate = s->goal[inputs];
  int later = isFailed, strayed = best;
  if (outcome <= best || !s->head[toAnchor]) return outcome;
  approach(s, rate, 0);
  stage(s, toAnchor);
  copy(s->n, anchor + inputs, s->v);
  if (!stages) rate = smaller(rate, anchor[inputs + s->n]), stages = 1;
  for (int left = stages - 1; left >= 0; left--) {
    approach(s, rate, (double)left / stages);
    stage(s, toPrepare);
    later = attempt(s, &strayed);
  }
  if (later >= outcome) return outcome;
  copy(s->n, s->v, s->best);
  s->goal[inputs + 1] = rate;
  return later;
}

/* Try each way from the anchors, and leave the work array at the best state. */
static int improve(search *s, int outcome) {
  const int inputs = s->head[hasInputs], stages[] = {$stages};
  copy(inputs, place(s, atInputs), s->goal);
  s->goal[inputs] = s->goal[inputs + 1] = s->head[isTimed] ? *place(s, atRate) : 1;
  copy(s->n, s->v, s->best);
  for (unsigned k = 0; k < sizeof stages / sizeof *stages; k++)
    outcome = retry(s, toNearest, stages[k], isFollowed, outcome);
  outcome = retry(s, toRival, stages[0], isStrayed, outcome);
  if (s->head[isTimed]) outcome = retry(s, toNearest, 0, isStrayed, outcome);
  approach(s, s->goal[inputs + 1], 0);
  copy(s->n, s->best, s->v);
  stage(s, toPrepare);
  stage(s, toAdvance);
  s->linearised = 0;
  return outcome;
}

/* A step with the factors of an earlier one, from the guess and what the last guesses lacked.
   New factors are due once the iterations that old ones waste have cost as much. */
static int resume(const search *s) {
  const double kept = s->memory[KEPTRATE], rate = *place(s, atRate);
  int count;
  if (!(kept > rate / $rates && kept < rate * $rates)) return 0;
  if (s->memory[WASTED] * $states_an_evaluation > s->n) return 0;
  for (int k = 0; k < s->memory[ORDER]; k++) axpy(s->n, 1, s->differences + k * s->n, s->v);
  misfit(s);
  if (!(count = broyden(s, 0, s->head[isLinear] ? $precision : $run_precision))) return 0;
  s->memory[WASTED] += count > $fresh_steps ? count - $fresh_steps : 0;
  stage(s, toAdvance);
  return *place(s, atSuspect) == 0;
}

/* Extend the backward differences of the guesses' errors. Each is also the error that the sum of
   those before it made, so the least one gives the order for the next step. */
static void remember(const search *s) {
  const int n = s->n;
  double least = HUGE_VAL;
  copy(n, s->v, s->next);
  axpy(n, -1, place(s, atGuess), s->next);
  for (int k = 0; k < ORDERS; k++) {
    const double size = length(n, s->next);
    double *difference = s->differences + k * n;
    if (size < least) least = size, s->memory[ORDER] = k;
    for (int i = 0; i < n; i++) {
      const double old = difference[i];
      difference[i] = s->next[i];
      s->next[i] -= old;
    }
  }
}

/* Find the state. Gives the outcome. */
static int settle(search *s, int guessed, int retries) {
  int outcome = isFollowed, strayed = 0;
  stage(s, toPrepare);
  if (!guessed) copy(s->n, place(s, atGuess), s->v);
  if (!s->head[isTimed] || !resume(s)) {
    if (!guessed) copy(s->n, place(s, atGuess), s->v);
    outcome = attempt(s, &strayed);
  }
  if (outcome != isFollowed && retries && s->head[toNearest]) outcome = improve(s, outcome);
  if (s->head[isTimed]) remember(s);
  if (s->head[needsMatrix] && !s->linearised) stage(s, toEvaluate), stage(s, toLinearise);
  *place(s, atStrayed) = outcome == isStrayed;
  return outcome;
}

/* Find the state if the procedure searches for one, and then its results. Their last is the
   outcome. The state in the work array is the first guess if it is `guessed`. */
static int perform(const int *head, const double *numbers, double *work, int guessed, int retries) {
  double *outcome = work + head[atResults] + head[hasResults] - 1;
  int searched = isFollowed;
  if (head[hasStates]) {
    search s = begin(head, numbers, work);
    searched = settle(&s, guessed, retries);
  }
  execute(head + head[toFinish], numbers, work);
  if (searched == isFailed || *outcome == 0) *outcome = searched;
  return (int)*outcome;
}
