$header
#include <math.h>

enum { INPUTS = ${NAME}_INPUTS, RESULTS = ${NAME}_RESULTS, SCALARS = $scalars };
enum { COLUMNS = $columns, STATES = $unknowns };
/* Where in the work array d the routines find what they are given. */
enum { $places };

const char *const ${name}_input_names[] = {$input_names};
const char *const ${name}_result_names[] = {$result_names};
const double ${name}_least[] = {$least};
const double ${name}_greatest[] = {$greatest};
const double ${name}_defaults[] = {$defaults};

$helpers
$solver
$tables
$routines
/* Check the inputs, and put them in their place. */
static int admit(const double *inputs, double *d) {
  static const char positive[] = {$positive};
  for (int i = 0; i < INPUTS; i++)
    if (!isfinite(inputs[i]) || (positive[i] && inputs[i] <= 0)) return 0;
  copy(INPUTS, inputs, d + atX);
  for (int i = INPUTS; i < COLUMNS; i++) d[atX + i] = 0;
  return 1;
}

/* Fill the result from values, deviations, lows, highs, sources and the flag, in that order. */
static int report(int status, const double *answer, ${name}_result *result) {
  double *parts[] = {result->value, result->std, result->low, result->high, result->source};
  if (!status && !isfinite(largest(4 * RESULTS + SCALARS, answer))) status = ${NAME}_NO_SOLUTION;
  for (int k = 0; k < 5; k++)
    for (int i = 0; i < (k < 4 ? RESULTS : SCALARS); i++)
      parts[k][i] = status ? (double)NAN : answer[k * RESULTS + i];
  result->outside = status || answer[4 * RESULTS + SCALARS] != 0;
  return status;
}

$if predict
int ${name}_predict(const double *inputs, double z, ${name}_work *work, ${name}_result *result) {
  int fine = admit(inputs, work->d) && z >= 0 && isfinite(z);
  int status = fine ? ${NAME}_OK : ${NAME}_BAD_INPUT;
  work->d[atZ] = z;
  if (!status && !runPredict(work->d, work->e)) status = ${NAME}_NO_SOLUTION;
  return report(status, work->d + $predict_answer, result);
}
$end
$if step

static int keep(const double *next, ${name}_state *state) {
  if (!isfinite(largest($states, next))) return ${NAME}_NO_SOLUTION;
  copy($states, next, state->numbers);
  return ${NAME}_OK;
}

int ${name}_start(const double *inputs, const double *level, ${name}_work *work,
    ${name}_state *state) {
  if (!admit(inputs, work->d)) return ${NAME}_BAD_INPUT;
$if steady
  if (!level && runSteady(work->d, work->e)) return keep(work->d + $steady_next, state);
$end
  if (!level) return ${NAME}_NO_SOLUTION;
  if (!isfinite(largest(SCALARS, level))) return ${NAME}_BAD_INPUT;
  copy(SCALARS, level, work->d + atUniform);
  runUniform(work->d, work->e);
  return keep(work->d + $uniform_next, state);
}

int ${name}_step(const double *inputs, double dt, double z, ${name}_work *work,
    ${name}_state *state, ${name}_result *result) {
  int fine = admit(inputs, work->d) && z >= 0 && isfinite(z) && dt > 0 && isfinite(dt);
  int status = fine ? ${NAME}_OK : ${NAME}_BAD_INPUT;
  work->d[atZ] = z;
  work->d[atStep] = dt;
  work->d[atRate] = 1 / dt;
  copy($states, state->numbers, work->d + atHistory);
  if (!status && !runStep(work->d, work->e)) status = ${NAME}_NO_SOLUTION;
  status = report(status, work->d + $step_answer, result);
  return status ? status : report(keep(work->d + $step_next, state), work->d + $step_answer, result);
}
$end
