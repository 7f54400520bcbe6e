/* $mark

     cc -O2 ${stem}_example.c $stem.c -lm -o $stem && ./$stem < rows.csv

   A line holds the time, the inputs and the measurements, in the order of $stem.h and with commas
   between them. An empty cell has no value. For each line this prints the time, and every state
   with its standard deviation. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "$stem.h"

int main(void)
{
  enum { width = 1 + ${p}_n_inputs + ${p}_n_outputs };
  char line[64 * width + 1024];
  double row[width];
  ${p}_filter filter;
  ${p}_init(&filter);
  for (int number = 1; fgets(line, sizeof line, stdin); number++) {
    char *cell = line, *end;
    for (int i = 0; i < width; i++) {
      row[i] = strtod(cell, &end);
      if (end == cell) row[i] = NAN;
      cell += strcspn(cell, ",");
      cell += *cell == ',';
    }
    if (isnan(row[0])) continue; /* A header, or an empty line. */
    ${p}_status status = ${p}_step(&filter, row[0], row + 1, row + 1 + ${p}_n_inputs);
    if (status != ${p}_ok) {
      fprintf(stderr, "Line %d has the status %d.\n", number, (int)status);
      return 1;
    }
    printf("%.17g", filter.time);
    for (int i = 0; i < ${p}_n_states; i++)
      printf(",%.17g,%.17g", filter.estimate.state[i], filter.estimate.state_sd[i]);
    printf("\n");
  }
  return 0;
}
