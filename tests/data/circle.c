/* A solver that restarts from files: circle STEPS G. The variable FAULT makes it misbehave. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int main(int count, char **arguments) {
    const char *fault = getenv("FAULT") ? getenv("FAULT") : "";
    double x, g = atof(arguments[2]);
    if (fscanf(fopen("state.in", "r"), "%lf", &x) != 1) return 1;
    puts("solving");
    fflush(stdout);
    if (!strcmp(fault, "crash")) return 3;
    if (!strcmp(fault, "hang")) sleep(600);
    FILE *history = fopen("objectives.out", "w");
    fprintf(history, "# step, cos\r\n0, %.17g\r\n", cos(x));
    for (int n = 1; n <= atoi(arguments[1]); n++) {
        x = fmod(2 * x + g * sin(x), 2 * M_PI);
        fprintf(history, "%d, %.17g\r\n", n, cos(x));
    }
    fprintf(fopen("state.out", "w"), strcmp(fault, "half") ? "%.17g\n" : "%.3g", x);
}
