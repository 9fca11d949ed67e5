$header
#include <math.h>

enum { INPUTS = ${NAME}_INPUTS, RESULTS = ${NAME}_RESULTS, SCALARS = $scalars };
enum { COLUMNS = $columns };

const char *const ${name}_input_names[] = {$input_names};
const char *const ${name}_result_names[] = {$result_names};
const double ${name}_least[] = {$least};
const double ${name}_greatest[] = {$greatest};
const double ${name}_defaults[] = {$defaults};

$machine
$tables
/* Check the inputs, and put them in their place. */
static int admit(const double *inputs, double *x) {
  static const char positive[] = {$positive};
  for (int i = 0; i < INPUTS; i++)
    if (!isfinite(inputs[i]) || (positive[i] && inputs[i] <= 0)) return 0;
  copy(INPUTS, inputs, x);
  for (int i = INPUTS; i < COLUMNS; i++) x[i] = 0;
  return 1;
}

static int answered(const int *code, ${name}_work *work) {
#if defined(_WIN32) && defined(__GNUC__) && defined(__x86_64__)
  /* Windows rounds long doubles as it does doubles, unless the processor is told otherwise. */
  unsigned short usual, extended;
  int outcome;
  __asm__ volatile("fnstcw %0" : "=m"(usual));
  extended = usual | 0x300;
  __asm__ volatile("fldcw %0" : : "m"(extended) : "memory");
  outcome = perform(code, modelNumbers, work->d, 0, 1);
  __asm__ volatile("fldcw %0" : : "m"(usual) : "memory");
  return outcome < isFailed;
#else
  return perform(code, modelNumbers, work->d, 0, 1) < isFailed;
#endif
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
  int fine = admit(inputs, work->d + $predict_x) && z >= 0 && isfinite(z);
  int status = fine ? ${NAME}_OK : ${NAME}_BAD_INPUT;
  work->d[$predict_z] = z;
  if (!status && !answered(predictCode, work)) status = ${NAME}_NO_SOLUTION;
  return report(status, work->d + $predict_answer, result);
}
$end
$if step

/* Keep what a procedure carries to the next step, if that is finite. */
static int keep(const int *code, const ${name}_work *work, ${name}_state *state) {
  const double *next = work->d + code[atResults];
  if (!isfinite(largest($carried, next))) return ${NAME}_NO_SOLUTION;
  for (int i = 0; i < $memory; i++) state->numbers[i] = code == stepCode ? work->d[i] : 0;
  copy($carried, next, state->numbers + $memory);
  return ${NAME}_OK;
}

int ${name}_start(const double *inputs, const double *level, ${name}_work *work,
    ${name}_state *state) {
  if (!admit(inputs, work->d + $step_x)) return ${NAME}_BAD_INPUT;
$if steady
  admit(inputs, work->d + $steady_x);
  if (!level && answered(steadyCode, work)) return keep(steadyCode, work, state);
$end
  if (!level) return ${NAME}_NO_SOLUTION;
  if (!isfinite(largest(SCALARS, level))) return ${NAME}_BAD_INPUT;
  copy(SCALARS, level, work->d + $uniform_uniform);
  answered(uniformCode, work);
  return keep(uniformCode, work, state);
}

int ${name}_step(const double *inputs, double dt, double z, ${name}_work *work,
    ${name}_state *state, ${name}_result *result) {
  const double *answer = work->d + $step_answer;
  int fine = admit(inputs, work->d + $step_x) && z >= 0 && isfinite(z) && dt > 0 && isfinite(dt);
  int status = fine ? ${NAME}_OK : ${NAME}_BAD_INPUT;
  const double only = $only_step; /* the scheme's one length of a step, if it has one */
  if (fine && only > 0 && fabs(dt - only) > $slack) status = ${NAME}_WRONG_STEP;
  if (only > 0) dt = only;
  work->d[$step_z] = z;
  work->d[$step_step] = dt;
  work->d[$step_rate] = 1 / dt;
  copy($states, state->numbers, work->d);
  if (!status && !answered(stepCode, work)) status = ${NAME}_NO_SOLUTION;
  status = report(status, answer, result);
  return status ? status : report(keep(stepCode, work, state), answer, result);
}
$end
