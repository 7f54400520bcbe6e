/* $mark

   The filter as a co-simulation unit of FMI 2.0. It declares the standard's types itself, and so
   needs none of its headers. A variable's value reference is its place among a unit's doubles. */

#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "$stem.h"

#ifndef FMI2_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX
#endif
#ifdef _WIN32
#define VISIBLE __declspec(dllexport)
#else
#define VISIBLE
#endif
#define PASTED(a, b) a##b
#define JOINED(a, b) PASTED(a, b)
#define FMI(type, name) VISIBLE type JOINED(FMI2_FUNCTION_PREFIX, fmi2##name)

enum { status_ok, status_warning, status_discard, status_error };
enum { given = ${p}_n_inputs + ${p}_n_outputs, held = $held };

typedef struct {
  double row[given];
  ${p}_filter filter;
} Numbers;

typedef void (*Logger)(void *, const char *, int, const char *, const char *, ...);

typedef struct {
  Logger logger;
  void *allocate, *release, *finished, *environment;
} Callbacks;

typedef struct {
  Numbers numbers;
  Logger logger;
  void *environment;
  char name[128];
} Unit;

static const char guid[] = "$guid";

static int refuse(Unit *unit, const char *why)
{
  if (unit->logger) unit->logger(unit->environment, unit->name, status_error, "error", why);
  return status_error;
}

FMI(const char *, GetTypesPlatform)(void) { return "default"; }
FMI(const char *, GetVersion)(void) { return "2.0"; }

FMI(int, Reset)(Unit *unit)
{
  for (int i = 0; i < given; i++) unit->numbers.row[i] = NAN;
  ${p}_init(&unit->numbers.filter);
  return status_ok;
}

FMI(Unit *, Instantiate)(const char *name, int type, const char *own_guid, const char *resources,
                         const Callbacks *callbacks, int is_visible, int logs)
{
  Unit *unit = type == 1 && own_guid && !strcmp(own_guid, guid) ? calloc(1, sizeof *unit) : NULL;
  (void)resources, (void)is_visible, (void)logs;
  if (!unit) return NULL;
  for (size_t i = 0; name && name[i] && i + 1 < sizeof unit->name; i++) unit->name[i] = name[i];
  unit->logger = callbacks ? callbacks->logger : NULL;
  unit->environment = callbacks ? callbacks->environment : NULL;
  JOINED(FMI2_FUNCTION_PREFIX, fmi2Reset)(unit);
  return unit;
}

FMI(void, FreeInstance)(Unit *unit) { free(unit); }

FMI(int, GetReal)(Unit *unit, const unsigned *places, size_t count, double *values)
{
  for (size_t i = 0; i < count; i++) {
    if (places[i] >= sizeof(Numbers) / sizeof(double)) return refuse(unit, "No such variable.");
    memcpy(values + i, (char *)&unit->numbers + places[i] * sizeof(double), sizeof(double));
  }
  return status_ok;
}

FMI(int, SetReal)(Unit *unit, const unsigned *places, size_t count, const double *values)
{
  for (size_t i = 0; i < count; i++) {
    if (places[i] >= given + ${p}_n_params + 2u) return refuse(unit, "That cannot be set.");
    memcpy((char *)&unit->numbers + places[i] * sizeof(double), values + i, sizeof(double));
  }
  return status_ok;
}

FMI(int, DoStep)(Unit *unit, double time, double length, int is_final)
{
  double *row = unit->numbers.row;
  (void)length, (void)is_final;
  switch (${p}_step(&unit->numbers.filter, time, row, row + ${p}_n_inputs)) {
  case ${p}_bad_time: return refuse(unit, "The time is before the last row or t0.");
  case ${p}_bad_value: return refuse(unit, "A value is infinite, or an input has none yet.");
  case ${p}_failed: return refuse(unit, "The model or the filter has failed.");
  case ${p}_ok: break;
  }
  for (int i = held; i < given; i++) row[i] = NAN; /* Events and measurements count once. */
  return status_ok;
}

FMI(int, GetFMUstate)(Unit *unit, Numbers **state)
{
  if (!*state && !(*state = malloc(sizeof **state))) return refuse(unit, "Out of memory.");
  **state = unit->numbers;
  return status_ok;
}

FMI(int, SetFMUstate)(Unit *unit, const Numbers *state)
{
  if (!state) return refuse(unit, "There is no state.");
  unit->numbers = *state;
  return status_ok;
}

FMI(int, FreeFMUstate)(Unit *unit, Numbers **state)
{
  (void)unit;
  if (state) free(*state), *state = NULL;
  return status_ok;
}

FMI(int, SerializedFMUstateSize)(Unit *unit, const Numbers *state, size_t *size)
{
  (void)unit;
  *size = sizeof guid + sizeof *state;
  return status_ok;
}

FMI(int, SerializeFMUstate)(Unit *unit, const Numbers *state, char *bytes, size_t size)
{
  if (!state || size < sizeof guid + sizeof *state) return refuse(unit, "There is too little room.");
  memcpy(bytes, guid, sizeof guid);
  memcpy(bytes + sizeof guid, state, sizeof *state);
  return status_ok;
}

FMI(int, DeSerializeFMUstate)(Unit *unit, const char *bytes, size_t size, Numbers **state)
{
  if (size != sizeof guid + sizeof **state || memcmp(bytes, guid, sizeof guid))
    return refuse(unit, "That is no state of this unit.");
  if (!*state && !(*state = malloc(sizeof **state))) return refuse(unit, "Out of memory.");
  memcpy(*state, bytes + sizeof guid, sizeof **state);
  return status_ok;
}

/* The standard asks for these too, though this unit has nothing to do in them. */
#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif
#define IDLE { return status_ok; }
#define NONE (Unit *u, const unsigned *places, size_t count, void *values) \
  { return count ? refuse(u, "All variables are real.") : status_ok; }
#define NO_STATUS (Unit *u, int kind, void *value) { return status_discard; }
#define UNABLE { return refuse(u, "This unit cannot do that."); }

FMI(int, SetDebugLogging)(Unit *u, int on, size_t count, const char *const *categories) IDLE
FMI(int, SetupExperiment)(Unit *u, int a, double tolerance, double start, int b, double stop) IDLE
FMI(int, EnterInitializationMode)(Unit *u) IDLE
FMI(int, ExitInitializationMode)(Unit *u) IDLE
FMI(int, Terminate)(Unit *u) IDLE
FMI(int, GetInteger) NONE
FMI(int, GetBoolean) NONE
FMI(int, GetString) NONE
FMI(int, SetInteger) NONE
FMI(int, SetBoolean) NONE
FMI(int, SetString) NONE
FMI(int, GetStatus) NO_STATUS
FMI(int, GetRealStatus) NO_STATUS
FMI(int, GetIntegerStatus) NO_STATUS
FMI(int, GetBooleanStatus) NO_STATUS
FMI(int, GetStringStatus) NO_STATUS
FMI(int, CancelStep)(Unit *u) UNABLE
FMI(int, SetRealInputDerivatives)(Unit *u, void *a, size_t n, void *b, void *c) UNABLE
FMI(int, GetRealOutputDerivatives)(Unit *u, void *a, size_t n, void *b, void *c) UNABLE
FMI(int, GetDirectionalDerivative)(Unit *u, void *a, size_t n, void *b, size_t m, void *c, void *d)
  UNABLE
