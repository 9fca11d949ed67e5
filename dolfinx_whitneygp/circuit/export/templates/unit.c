/* FMI 2.0 co-simulation of the circuit, from dolfinx_whitneygp. C99; link with -lm. */
#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

/* The standard's headers may be included first. Without them, these are the types that are used. */
#if !defined(fmi2FunctionTypes_h) && !defined(WHITNEYGP_UNITS)
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error, fmi2Fatal, fmi2Pending } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef int fmi2StatusKind;
typedef struct {
  void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
  void (*allocateMemory)(void), (*freeMemory)(void), (*stepFinished)(void);
  void *componentEnvironment;
} fmi2CallbackFunctions;
#endif

/* After another unit in the same file, this one's private names get a prefix too. */
#ifdef WHITNEYGP_UNITS
$renames
#endif
#include "circuit.c"

/* FMI 2.0, section 2.1.1: in sources the functions' names start with the model's identifier, and in
 * a shared library they do not. CMake defines ${name}_EXPORTS when it builds that library. If the
 * standard's header came first, its macros do the naming. */
#define JOIN(a, b) a##b
#define EXPAND(a, b) JOIN(a, b)
#if defined(fmi2Functions_h) || defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
#define NAMED(function) function
#elif defined(FMI2_FUNCTION_PREFIX)
#define NAMED(function) EXPAND(FMI2_FUNCTION_PREFIX, function)
#elif defined(${name}_EXPORTS)
#define NAMED(function) function
#else
#define NAMED(function) ${name}_##function
#define PREFIXED
#endif
#if defined(_WIN32) || defined(__CYGWIN__)
#define PUBLIC __declspec(dllexport)
#elif defined(__GNUC__)
#define PUBLIC __attribute__((visibility("default")))
#else
#define PUBLIC
#endif
#define CALL(function) PUBLIC fmi2Status NAMED(function)

/* References of real variables: the inputs, z, the initial levels, then the answer. */
enum { Z = INPUTS, LEVELS, ANSWER = LEVELS + SCALARS, REALS = ANSWER + 4 * RESULTS + SCALARS };
/* References of Boolean variables. */
enum { OUTSIDE, STEADY };

static const char guid[] = "$guid";

/* All that is saved and restored. */
typedef struct {
  char guid[sizeof guid];
  double real[REALS];
  int flag[2], current, running;
$if step
  ${circuit}_state state;
$end
} memory;

typedef struct {
  memory now;
  ${circuit}_work work;
$if step
  ${circuit}_state trial; /* too large for a stack */
$end
  void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
  void *environment;
  double stop, slack; /* the experiment's end, and the round-off that its times may have */
  char name[];
} instance;

static fmi2Status fail(instance *m, const char *message) {
  if (m && m->logger) m->logger(m->environment, m->name, fmi2Error, "logStatusError", message);
  return fmi2Error;
}

static fmi2Status take(instance *m, int status, const ${circuit}_result *r) {
  const double *parts[] = {r->value, r->std, r->low, r->high, r->source};
  if (status == ${CIRCUIT}_BAD_INPUT)
    return fail(m, "An input is not finite, or is not positive where it must be.");
  if (status == ${CIRCUIT}_WRONG_STEP)
    return fail(m, "The scheme has the step $only_step in its form. Take steps of that length.");
  if (status) return fail(m, "The circuit has no solution here. Check the inputs and the step.");
  for (int k = 0; k < 5; k++)
    copy(k < 4 ? RESULTS : SCALARS, parts[k], m->now.real + ANSWER + k * RESULTS);
  m->now.flag[OUTSIDE] = r->outside;
  m->now.current = 1;
  return fmi2OK;
}

$if not step
static fmi2Status update(instance *m) {
  ${circuit}_result r;
  if (m->now.current) return fmi2OK;
  return take(m, ${circuit}_predict(m->now.real, m->now.real[Z], &m->work, &r), &r);
}
$end
$if step
/* Until the run begins, the start follows the inputs. After that, only steps change the answer. */
static fmi2Status update(instance *m) {
  memory *now = &m->now;
  ${circuit}_result r;
  if (now->current || now->running) return fmi2OK;
  const double *level = now->flag[STEADY] ? NULL : now->real + LEVELS;
  int status = ${circuit}_start(now->real, level, &m->work, &now->state);
$if predict
  if (!status && !level) return take(m, ${circuit}_predict(now->real, now->real[Z], &m->work, &r), &r);
$end
  if (status) return take(m, status, &r);
  /* A uniform field's outputs are read off a brief step, which is not kept. Nothing has flowed. */
  m->trial = now->state;
  status = ${circuit}_step(now->real, $brief, now->real[Z], &m->work, &m->trial, &r);
  for (int i = 0; i < $ports; i++) r.value[i] = r.std[i] = r.low[i] = r.high[i] = 0;
  for (int i = 0; i < SCALARS; i++) r.source[i] = 0;
  return take(m, status, &r);
}
$end

PUBLIC const char *NAMED(fmi2GetTypesPlatform)(void) { return "default"; }

PUBLIC const char *NAMED(fmi2GetVersion)(void) { return "2.0"; }

CALL(fmi2Reset)(void *c) {
  instance *m = c;
  if (!m) return fmi2Error;
  memset(&m->now, 0, sizeof m->now);
  memcpy(m->now.guid, guid, sizeof guid);
  copy(INPUTS, ${circuit}_defaults, m->now.real);
  m->now.real[Z] = ${CIRCUIT}_Z95;
  for (int i = 0; i < SCALARS; i++) m->now.real[LEVELS + i] = $level;
  m->now.flag[STEADY] = $steady_start;
  m->stop = HUGE_VAL;
  return fmi2OK;
}

PUBLIC void *NAMED(fmi2Instantiate)(const char *name, fmi2Type type, const char *token,
    const char *resources, const fmi2CallbackFunctions *callbacks, int visible, int logging) {
  instance *m = name ? calloc(1, sizeof *m + strlen(name) + 1) : NULL;
  (void)resources, (void)visible, (void)logging;
  if (!m) return NULL;
  memcpy(m->name, name, strlen(name));
  if (callbacks) m->logger = callbacks->logger, m->environment = callbacks->componentEnvironment;
  if (type != fmi2CoSimulation || !token || strcmp(token, guid)) {
    fail(m, "This unit is for co-simulation, with the GUID of its own modelDescription.xml.");
    free(m);
    return NULL;
  }
  NAMED(fmi2Reset)(m);
  return m;
}

PUBLIC void NAMED(fmi2FreeInstance)(void *c) { free(c); }

CALL(fmi2SetDebugLogging)(void *c, int on, size_t n, const char *const categories[]) {
  (void)on, (void)n, (void)categories;
  return c ? fmi2OK : fmi2Error;
}

CALL(fmi2SetupExperiment)(void *c, int has, double tolerance, double start, int ends, double stop) {
  instance *m = c;
  (void)has, (void)tolerance;
  if (!m) return fmi2Error;
  m->stop = ends ? stop : HUGE_VAL;
  m->slack = ends ? $round_off * fmax(fabs(start), fabs(stop)) : 0;
  return fmi2OK;
}

CALL(fmi2EnterInitializationMode)(void *c) { return c ? fmi2OK : fmi2Error; }

CALL(fmi2ExitInitializationMode)(void *c) {
  instance *m = c;
  if (!m || update(m) != fmi2OK) return fmi2Error;
  m->now.running = 1;
  return fmi2OK;
}

CALL(fmi2Terminate)(void *c) { return c ? fmi2OK : fmi2Error; }

CALL(fmi2DoStep)(void *c, double time, double dt, int final) {
  instance *m = c;
  (void)final;
  if (!m || !m->now.running) return fail(m, "Finish the initialisation before the first step.");
  if (!(dt > 0)) return fail(m, "A step must be positive.");
  /* Far from zero the slack may be longer than a step, yet a whole step is never round-off. */
  if (time + dt - m->stop > fmin(m->slack, dt / 2))
    return fail(m, "The step ends after the stop time. Set up a later stop time, or none.");
$if step
  ${circuit}_result r;
  return take(m, ${circuit}_step(m->now.real, dt, m->now.real[Z], &m->work, &m->now.state, &r), &r);
$end
$if not step
  return update(m);
$end
}

CALL(fmi2GetReal)(void *c, const unsigned references[], size_t n, double values[]) {
  instance *m = c;
  for (size_t i = 0; i < n; i++) {
    if (!m || references[i] >= REALS) return fail(m, "There is no such real variable.");
    if (references[i] >= ANSWER && update(m) != fmi2OK) return fmi2Error;
    values[i] = m->now.real[references[i]];
  }
  return fmi2OK;
}

CALL(fmi2SetReal)(void *c, const unsigned references[], size_t n, const double values[]) {
  instance *m = c;
  for (size_t i = 0; i < n; i++) {
    if (!m || references[i] >= (m->now.running ? LEVELS : ANSWER))
      return fail(m, "Only inputs and parameters can be set, and the start only before the run.");
    m->now.current &= m->now.real[references[i]] == values[i];
    m->now.real[references[i]] = values[i];
  }
  return fmi2OK;
}

CALL(fmi2GetBoolean)(void *c, const unsigned references[], size_t n, int values[]) {
  instance *m = c;
  for (size_t i = 0; i < n; i++) {
    if (!m || references[i] > STEADY) return fail(m, "There is no such Boolean variable.");
    if (references[i] == OUTSIDE && update(m) != fmi2OK) return fmi2Error;
    values[i] = m->now.flag[references[i]];
  }
  return fmi2OK;
}

CALL(fmi2SetBoolean)(void *c, const unsigned references[], size_t n, const int values[]) {
  instance *m = c;
  for (size_t i = 0; i < n; i++) {
    if (!m || references[i] != STEADY || m->now.running)
      return fail(m, "Only inputs and parameters can be set, and the start only before the run.");
    m->now.flag[STEADY] = values[i] != 0;
    m->now.current = 0;
  }
  return fmi2OK;
}

static fmi2Status save(instance *m, const void *from, void **saved) {
  if (!*saved && !(*saved = malloc(sizeof(memory)))) return fail(m, "There is no memory left.");
  memcpy(*saved, from, sizeof(memory));
  return fmi2OK;
}

CALL(fmi2GetFMUstate)(void *c, void **saved) {
  instance *m = c;
  return m && saved ? save(m, &m->now, saved) : fmi2Error;
}

CALL(fmi2SetFMUstate)(void *c, void *saved) {
  instance *m = c;
  if (!m || !saved) return fail(m, "There is no state to restore.");
  memcpy(&m->now, saved, sizeof(memory));
  return fmi2OK;
}

CALL(fmi2FreeFMUstate)(void *c, void **saved) {
  (void)c;
  if (saved) free(*saved), *saved = NULL;
  return fmi2OK;
}

CALL(fmi2SerializedFMUstateSize)(void *c, void *saved, size_t *size) {
  (void)c, (void)saved;
  *size = sizeof(memory);
  return fmi2OK;
}

CALL(fmi2SerializeFMUstate)(void *c, void *saved, char bytes[], size_t size) {
  if (!saved || size < sizeof(memory)) return fail(c, "The state does not fit the buffer.");
  memcpy(bytes, saved, sizeof(memory));
  return fmi2OK;
}

CALL(fmi2DeSerializeFMUstate)(void *c, const char bytes[], size_t size, void **saved) {
  if (!saved || size != sizeof(memory) || memcmp(bytes, guid, sizeof guid))
    return fail(c, "These bytes are not a state of this unit.");
  return save(c, bytes, saved);
}

/* The standard asks for the rest, though this unit has no use for them. */

#define NO_VARIABLES(function, type) \
  CALL(function)(void *c, const unsigned references[], size_t n, type values[]) { \
    (void)references, (void)values; \
    return n ? fail(c, "There is no variable of this type.") : fmi2OK; \
  }
NO_VARIABLES(fmi2GetInteger, int)
NO_VARIABLES(fmi2SetInteger, const int)
NO_VARIABLES(fmi2GetString, const char *)
NO_VARIABLES(fmi2SetString, const char *const)

#define NO_STATUS(function, type) \
  CALL(function)(void *c, const fmi2StatusKind kind, type *value) { \
    (void)c, (void)kind, (void)value; \
    return fmi2Discard; \
  }
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, double)
NO_STATUS(fmi2GetIntegerStatus, int)
NO_STATUS(fmi2GetBooleanStatus, int)
NO_STATUS(fmi2GetStringStatus, const char *)

CALL(fmi2CancelStep)(void *c) { return fail(c, "Steps cannot be cancelled."); }

CALL(fmi2GetDirectionalDerivative)(void *c, const unsigned of[], size_t m, const unsigned by[],
    size_t n, const double direction[], double values[]) {
  (void)of, (void)m, (void)by, (void)n, (void)direction, (void)values;
  return fail(c, "This unit has no directional derivatives.");
}

CALL(fmi2SetRealInputDerivatives)(void *c, const unsigned references[], size_t n,
    const int orders[], const double values[]) {
  (void)references, (void)n, (void)orders, (void)values;
  return fail(c, "This unit does not interpolate inputs.");
}

CALL(fmi2GetRealOutputDerivatives)(void *c, const unsigned references[], size_t n,
    const int orders[], double values[]) {
  (void)references, (void)n, (void)orders, (void)values;
  return fail(c, "This unit has no derivatives of outputs.");
}

/* An importer may build a shared library without saying so. Code that is fit for one also answers
 * to the plain names. They are weak, so that several units still link. */
#if defined(PREFIXED) && defined(__ELF__) && defined(__PIC__) && !defined(__PIE__)
#ifndef WHITNEYGP_UNITS
#define ALIAS(function) \
  PUBLIC extern __typeof__(NAMED(function)) function __attribute__((weak, alias("${name}_" #function)))
$aliases
#endif
#endif

#undef NAMED
#undef PREFIXED
$restores
#define WHITNEYGP_UNITS
