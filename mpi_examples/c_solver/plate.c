/* The built-in `plate` as an MPI solver in C, behind sparsefr.h, with every operator.
 * Ranks split the grid's rows, and the last rank also owns the rotors. Options: "N ROTORS". */
#include <math.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "sparsefr.h"

enum { GAMMA, HEAT };
enum { BAD_OPTIONS = 1, TOO_MANY_RANKS };

typedef struct {
    MPI_Comm comm;
    int rank, size, n, rotors, first, lines, own_rotors;
    int64_t cells;
} Plate;

/* What every rank needs of a block: its rotor rows, and its mean over each strip. */
typedef struct {
    double *theta, *mean;
} Shared;

static int strip(const Plate *s, int64_t cell) { return cell % s->n * s->rotors / s->n; }

static double profile(const Plate *s, int64_t cell) {
    return 0.3 * (1 + 0.5 * sin(2 * M_PI * (s->first + cell / s->n) / s->n));
}

static Shared share(const Plate *s, int64_t k, const double *e) {
    int64_t count = s->rotors * k;
    double *theta = calloc(2 * count, sizeof *theta), *mean = theta + count;
    memcpy(theta, e + s->cells * k, s->own_rotors * k * sizeof *e);
    for (int64_t cell = 0; cell < s->cells; cell++)
        for (int64_t c = 0; c < k; c++) mean[strip(s, cell) * k + c] += e[cell * k + c];
    if (s->size > 1) MPI_Allreduce(MPI_IN_PLACE, theta, 2 * count, MPI_DOUBLE, MPI_SUM, s->comm);
    for (int64_t i = 0; i < count; i++) mean[i] /= s->n * (s->n / s->rotors);
    return (Shared){theta, mean};
}

/* out = 0.3 e + 0.05 (sum of 4 neighbours), with all k columns in one message each way. */
static void diffuse(const Plate *s, int64_t k, const double *e, double *out) {
    int64_t line = s->n * k, end = s->cells * k;
    double *padded = malloc((end + 2 * line) * sizeof *e), *own = padded + line;
    memcpy(own, e, end * sizeof *e);
    if (s->size == 1) {
        memcpy(padded, e + end - line, line * sizeof *e);
        memcpy(own + end, e, line * sizeof *e);
    } else {
        int up = (s->rank + 1) % s->size, down = (s->rank + s->size - 1) % s->size;
        MPI_Sendrecv(e + end - line, line, MPI_DOUBLE, up, 0, padded, line, MPI_DOUBLE, down, 0,
                     s->comm, MPI_STATUS_IGNORE);
        MPI_Sendrecv(e, line, MPI_DOUBLE, down, 1, own + end, line, MPI_DOUBLE, up, 1, s->comm,
                     MPI_STATUS_IGNORE);
    }
    for (int64_t start = 0; start < end; start += line)
        for (int64_t j = 0, i = start; j < line; j++, i++) {
            double beside = own[j < k ? i + line - k : i - k] + own[j < line - k ? i + k : i + k - line];
            out[i] = 0.3 * own[i] + 0.05 * (own[i - line] + own[i + line] + beside);
        }
    free(padded);
}

int sparsefr_abi_version(void) { return SPARSEFR_ABI_VERSION; }

int sparsefr_create(void **context, int comm, const char *options, sparsefr_description *out) {
    static const double defaults[] = {0.2, 0.1};
    Plate s = {.size = 1};
    if (sscanf(options, "%d %d", &s.n, &s.rotors) != 2 || s.rotors < 1 || s.n % s.rotors)
        return BAD_OPTIONS;
    if (comm != SPARSEFR_NO_COMM) {
        s.comm = MPI_Comm_f2c(comm);
        MPI_Comm_rank(s.comm, &s.rank);
        MPI_Comm_size(s.comm, &s.size);
    }
    if (s.size > s.n) return TOO_MANY_RANKS;
    s.first = s.n * s.rank / s.size;
    s.lines = s.n * (s.rank + 1) / s.size - s.first;
    s.cells = (int64_t)s.lines * s.n;
    s.own_rotors = s.rank == s.size - 1 ? s.rotors : 0;
    *context = memcpy(malloc(sizeof s), &s, sizeof s);
    out->rows = s.cells + s.own_rotors;
    out->parameters = "gamma,heat";
    out->values = defaults;
    out->objectives = "T,T2";
    return 0;
}

void sparsefr_destroy(void *context) { free(context); }

const char *sparsefr_error_message(void *context, int code) {
    return code == BAD_OPTIONS ? "the options must be \"N ROTORS\", with N a multiple of ROTORS"
                               : "there are more ranks than grid rows";
}

int sparsefr_initial_state(void *context, int64_t seed, double *out) {
    const Plate *s = context;
    unsigned short state[3] = {seed, seed >> 16, 1};
    for (int64_t cell = 0; cell < s->cells; cell++) out[cell] = 0.2;
    for (int i = 0; i < s->own_rotors; i++) out[s->cells + i] = 2 * M_PI * erand48(state);
    return 0;
}

int sparsefr_step(void *context, const double *p, const double *x, double *out) {
    const Plate *s = context;
    Shared at = share(s, 1, x);
    diffuse(s, 1, x, out);
    for (int64_t cell = 0; cell < s->cells; cell++)
        out[cell] += profile(s, cell) * cos(at.theta[strip(s, cell)]) + p[HEAT] -
                     0.05 * x[cell] * x[cell] * x[cell];
    for (int i = 0; i < s->own_rotors; i++) {
        double theta = 2 * at.theta[i] + p[GAMMA] * (1 + at.mean[i]) * sin(at.theta[i]) +
                       0.1 * at.mean[(i + 1) % s->rotors];
        out[s->cells + i] = theta - 2 * M_PI * floor(theta / (2 * M_PI));
    }
    free(at.theta);
    return 0;
}

int sparsefr_observe(void *context, const double *p, const double *x, double *out) {
    const Plate *s = context;
    out[0] = out[1] = 0;
    for (int64_t cell = 0; cell < s->cells; cell++) {
        out[0] += x[cell] / s->n / s->n;
        out[1] += x[cell] * x[cell] / s->n / s->n;
    }
    return 0;
}

int sparsefr_gradient(void *context, const double *p, const double *x, int64_t k, const double *e,
                      double *out) {
    const Plate *s = context;
    memset(out, 0, 2 * k * sizeof *out);
    for (int64_t cell = 0; cell < s->cells; cell++)
        for (int64_t c = 0; c < k; c++) {
            out[c] += e[cell * k + c] / s->n / s->n;
            out[k + c] += 2 * x[cell] * e[cell * k + c] / s->n / s->n;
        }
    return 0;
}

int sparsefr_perturbation(void *context, const double *p, const double *x, int64_t parameter,
                          double *out) {
    const Plate *s = context;
    Shared at = share(s, 1, x);
    for (int64_t cell = 0; cell < s->cells; cell++) out[cell] = parameter == HEAT;
    for (int i = 0; i < s->own_rotors; i++)
        out[s->cells + i] = (parameter == GAMMA) * (1 + at.mean[i]) * sin(at.theta[i]);
    free(at.theta);
    return 0;
}

/* The derivative of (1 + mean) sin(theta) for rotor i, along entry j of a block. */
static double coupling(Shared at, int i, Shared d, int64_t j) {
    return (1 + at.mean[i]) * cos(at.theta[i]) * d.theta[j] + sin(at.theta[i]) * d.mean[j];
}

int sparsefr_jacobian(void *context, const double *p, const double *x, int64_t k, const double *e,
                      double *out) {
    const Plate *s = context;
    Shared at = share(s, 1, x), d = share(s, k, e);
    diffuse(s, k, e, out);
    for (int64_t cell = 0; cell < s->cells; cell++) {
        int i = strip(s, cell);
        double heating = -profile(s, cell) * sin(at.theta[i]);
        for (int64_t c = 0; c < k; c++)
            out[cell * k + c] += heating * d.theta[i * k + c] - 0.15 * x[cell] * x[cell] * e[cell * k + c];
    }
    for (int64_t j = 0; j < s->own_rotors * k; j++)
        out[s->cells * k + j] = 2 * d.theta[j] + p[GAMMA] * coupling(at, j / k, d, j) +
                                0.1 * d.mean[(j + k) % (s->rotors * k)];
    free(at.theta), free(d.theta);
    return 0;
}

int sparsefr_hessian(void *context, const double *p, const double *x, const double *v, int64_t k,
                     const double *e, double *out) {
    const Plate *s = context;
    Shared at = share(s, 1, x), along = share(s, 1, v), d = share(s, k, e);
    for (int64_t cell = 0; cell < s->cells; cell++) {
        int i = strip(s, cell);
        double heating = -profile(s, cell) * cos(at.theta[i]) * along.theta[i];
        for (int64_t c = 0; c < k; c++)
            out[cell * k + c] = heating * d.theta[i * k + c] - 0.3 * x[cell] * v[cell] * e[cell * k + c];
    }
    for (int64_t j = 0; j < s->own_rotors * k; j++) {
        int i = j / k;
        double mixed = along.mean[i] * d.theta[j] + along.theta[i] * d.mean[j];
        double bend = (1 + at.mean[i]) * along.theta[i] * d.theta[j];
        out[s->cells * k + j] = p[GAMMA] * (cos(at.theta[i]) * mixed - sin(at.theta[i]) * bend);
    }
    free(at.theta), free(along.theta), free(d.theta);
    return 0;
}

int sparsefr_dX(void *context, const double *p, const double *x, int64_t parameter, int64_t k,
                const double *e, double *out) {
    const Plate *s = context;
    Shared at = share(s, 1, x), d = share(s, k, e);
    memset(out, 0, s->cells * k * sizeof *out);
    for (int64_t j = 0; j < s->own_rotors * k; j++)
        out[s->cells * k + j] = (parameter == GAMMA) * coupling(at, j / k, d, j);
    free(at.theta), free(d.theta);
    return 0;
}

/* The transposes, for the adjoint. Its second-order terms are left to differences of these. */

int sparsefr_jacobian_transpose(void *context, const double *p, const double *x, int64_t k,
                                const double *w, double *out) {
    const Plate *s = context;
    int64_t count = s->rotors * k, rows = s->cells + s->own_rotors;
    double cells = s->n * (s->n / s->rotors);
    double *weighted = memcpy(malloc(rows * k * sizeof *w), w, rows * k * sizeof *w);
    for (int64_t j = 0; j < s->cells * k; j++) weighted[j] *= profile(s, j / k);
    Shared at = share(s, 1, x), d = share(s, k, weighted);
    diffuse(s, k, w, out);
    for (int64_t j = 0; j < s->cells * k; j++) {
        int64_t cell = j / k, i = strip(s, cell), rotor = i * k + j % k;
        double before = d.theta[(rotor + count - k) % count];
        out[j] += (p[GAMMA] * sin(at.theta[i]) * d.theta[rotor] + 0.1 * before) / cells -
                  0.15 * x[cell] * x[cell] * w[j];
    }
    for (int64_t j = 0; j < s->own_rotors * k; j++) {
        double theta = at.theta[j / k], stretch = 2 + p[GAMMA] * (1 + at.mean[j / k]) * cos(theta);
        out[s->cells * k + j] = stretch * d.theta[j] - sin(theta) * cells * d.mean[j];
    }
    free(at.theta), free(d.theta), free(weighted);
    return 0;
}

int sparsefr_objective_gradient(void *context, const double *p, const double *x, double *out) {
    const Plate *s = context;
    memset(out, 0, 2 * (s->cells + s->own_rotors) * sizeof *out);
    for (int64_t cell = 0; cell < s->cells; cell++) {
        out[2 * cell] = 1.0 / s->n / s->n;
        out[2 * cell + 1] = 2 * x[cell] / s->n / s->n;
    }
    return 0;
}

int sparsefr_perturbation_transpose(void *context, const double *p, const double *x, int64_t k,
                                    const double *w, double *out) {
    const Plate *s = context;
    Shared at = share(s, 1, x);
    memset(out, 0, 2 * k * sizeof *out);
    for (int64_t j = 0; j < s->cells * k; j++) out[HEAT * k + j % k] += w[j];
    for (int64_t j = 0; j < s->own_rotors * k; j++)
        out[GAMMA * k + j % k] += (1 + at.mean[j / k]) * sin(at.theta[j / k]) * w[s->cells * k + j];
    free(at.theta);
    return 0;
}
