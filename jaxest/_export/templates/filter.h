/* $mark

   A state estimator, the $method, in C99. It needs libm, allocates nothing, and keeps all that it
   knows in a ${p}_filter, which may be copied to save it.
   $limit
   Do not compile it with -ffast-math, since NaN has a meaning. */

#ifndef ${p}_h_included
#define ${p}_h_included

#ifdef __cplusplus
extern "C" {
#endif

/* The places in the arrays, and the model's own names. Events come last among the inputs. */
$names
typedef enum {
  ${p}_ok,
  ${p}_bad_time,  /* It is not finite, or is before the last row or t0. */
  ${p}_bad_value, /* One is infinite, or the first row lacks an input. */
  ${p}_failed     /* The model or the filter has failed, or the time is off the steps of dt. */
} ${p}_status;

/* After the latest row. An innovation is a measurement less its prediction, and nis is the
   normalised innovation squared. Both are NaN where nothing was measured. */
typedef struct {
$fields
} ${p}_estimate;

typedef struct {
  double param[${p}_n_params + 1]; /* Yours to set, at any time. */
  double t0;   /* Yours to set before the first row: when the initial state applies. */
  double time; /* Of the latest row; NaN before the first. */
  ${p}_estimate estimate;
  double memory[$memory];
} ${p}_filter;

/* Make a filter with the exported parameters, which starts at its first row. */
void ${p}_init(${p}_filter *filter);

/* Predict up to a time, and take in the measurements of that time.

   NaN means that an input keeps its value, that an event does not happen, or that an output was
   not measured. A null pointer is all NaN. Inputs hold from this time on, and events follow the
   measurements. Unless the result is ${p}_ok, the filter stays as it was. */
${p}_status ${p}_step(
  ${p}_filter *filter, double time, const double *inputs, const double *measured);

#ifdef __cplusplus
}
#endif

#endif
