/* A surrogate of a conservation law, from dolfinx_whitneygp. C99; link with -lm.
 *
 * Nothing is allocated and there is no global state: threads need only their own ${name}_work.
 * Do not compile with -ffast-math.
 */
#ifndef WHITNEYGP_${NAME}_H
#define WHITNEYGP_${NAME}_H
#ifdef __cplusplus
extern "C" {
#endif

/* The inputs' indices, with the model's names for them and their training ranges. */
enum {
$inputs  ${NAME}_INPUTS
};

/* The results' indices: the ports' outward fluxes, then the outputs. */
enum {
$results  ${NAME}_RESULTS
};

/* The status of a call. After a failure all results are NaN, and outside is 1. */
enum {
  ${NAME}_OK,
  ${NAME}_BAD_INPUT,   /* not finite, or not positive as a step or where a logarithm is taken */
  ${NAME}_NO_SOLUTION, /* Newton's method failed, or the answer overflows */
  ${NAME}_WRONG_STEP   /* the scheme has another length of its step as a number in its form */
};

/* The z of a 95% band. */
#define ${NAME}_Z95 1.9599639845400536

typedef struct {
  double value[${NAME}_RESULTS];
  double std[${NAME}_RESULTS];                       /* calibrated standard deviations */
  double low[${NAME}_RESULTS], high[${NAME}_RESULTS]; /* the band */
  double source[$scalars]; /* the integral of sources and reactions, which the fluxes sum to */
  int outside;      /* whether the query is outside what was trained */
} ${name}_result;

/* Scratch space of about $kilobytes kB. It needs no initial value, and keeps nothing between calls. */
typedef struct {
  double d[$doubles];
} ${name}_work;

/* The names in UTF-8, and for each input its training range and a default. That is zero for the
 * source, whatever its range, and a value inside the range for the others. */
extern const char *const ${name}_input_names[], *const ${name}_result_names[];
extern const double ${name}_least[], ${name}_greatest[], ${name}_defaults[];

$if predict
/* The steady answer, with a band of z standard deviations. Returns the status. */
int ${name}_predict(const double *inputs, double z, ${name}_work *work, ${name}_result *result);

$end
$if step
/* All that a run remembers, and its solver. Copy it to save the run. A call that fails leaves it as it was. */
typedef struct {
  double numbers[$states];
} ${name}_state;

/* Start a run from a uniform field, with a level for each conserved scalar, or from the steady
 * state of the inputs if level is a null pointer. Returns the status. */
int ${name}_start(const double *inputs, const double *level, ${name}_work *work,
    ${name}_state *state);

/* Take one step, with the inputs at its end. The fluxes and the source are means over the step.
 * Once a run has been outside training, it stays flagged. Returns the status. */
int ${name}_step(const double *inputs, double dt, double z, ${name}_work *work,
    ${name}_state *state, ${name}_result *result);

$end
#ifdef __cplusplus
}
#endif
#endif
