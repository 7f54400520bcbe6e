/* $mark */

#include "$stem.h"

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "This filter needs NaN; compile it without -ffast-math."
#endif
typedef char ${p}_needs_doubles_of_64_bits[sizeof(double) == 8 ? 1 : -1];

$tables

$functions

void ${p}_init(${p}_filter *filter)
{
  static const double exported[] = {$values};
  double nothing[sizeof filter->estimate / sizeof(double)];
  for (size_t i = 0; i < sizeof nothing / sizeof(double); i++) nothing[i] = NAN;
  memcpy(filter->param, exported, sizeof filter->param);
  memcpy(&filter->estimate, nothing, sizeof nothing);
  memset(filter->memory, 0, sizeof filter->memory);
  filter->t0 = filter->time = NAN;
}

${p}_status ${p}_step(
  ${p}_filter *filter, double time, const double *inputs, const double *measured)
{
  const int is_first = isnan(filter->time), n = ${p}_n_inputs, held = $held;
  double row[1 + ${p}_n_inputs + ${p}_n_outputs], start[$memory], memory[$memory];
  double estimate[sizeof filter->estimate / sizeof(double)], ok = 1;
  if (!isfinite(time) || time < (is_first ? filter->t0 : filter->time)) return ${p}_bad_time;
  for (int i = 0; i < n + ${p}_n_outputs; i++) {
    row[1 + i] = i < n ? (inputs ? inputs[i] : NAN) : (measured ? measured[i - n] : NAN);
    if (isinf(row[1 + i]) || (is_first && i < held && isnan(row[1 + i]))) return ${p}_bad_value;
  }
  if (is_first) {
    row[0] = isnan(filter->t0) ? time : filter->t0;
    begin(filter->param, row, start, &ok);
    if (ok == 0) return ${p}_failed;
  }
  row[0] = time;
  advance(filter->param, is_first ? start : filter->memory, row, estimate, memory, &ok);
  if (ok == 0) return ${p}_failed;
  memcpy(filter->memory, memory, sizeof memory);
  memcpy(&filter->estimate, estimate, sizeof estimate);
  filter->time = time;
  return ${p}_ok;
}
