/* The C interface of sparsefr, for sparsefr.adapters.from_library.
 *
 * A shared library defines the required functions and any of the optional ones. Whatever it leaves
 * out is filled in by differences.
 *
 * - A rank owns m consecutive rows of the state. Vectors have m doubles. A block has m rows of k
 *   doubles, row after row: e[i * k + j] in C, and e(j, i) of shape (k, m) in Fortran.
 * - p holds the parameters, in the order of the description. Operators are the derivatives of the
 *   step at (x, p).
 * - Arrays belong to the caller and last for one call. Inputs must not be changed. `out` never
 *   overlaps them, and must be filled completely.
 * - Every function is called on all ranks together. It returns 0, or a code that ends the run.
 */
#ifndef SPARSEFR_H
#define SPARSEFR_H

#include <stdint.h>

#define SPARSEFR_ABI_VERSION 1
#define SPARSEFR_NO_COMM (-1)

#ifdef __cplusplus
extern "C" {
#endif

/* Zero on entry. What it points to must last as long as the context. */
typedef struct {
    int64_t rows;           /* m */
    double dt;              /* the time step of a flow; 0 for a map */
    const char *parameters; /* names, separated by commas */
    const double *values;   /* their defaults */
    const char *objectives; /* K names, separated by commas */
    const double *periods;  /* m periods, 0 where a coordinate does not wrap; or NULL */
    const double *weights;  /* m weights of the inner product; or NULL */
} sparsefr_description;

/* Required. */

int sparsefr_abi_version(void); /* return SPARSEFR_ABI_VERSION */
/* comm is for MPI_Comm_f2c, or SPARSEFR_NO_COMM in a serial run, where MPI may not be started. */
int sparsefr_create(void **context, int comm, const char *options, sparsefr_description *out);
int sparsefr_initial_state(void *context, int64_t seed, double *out);
int sparsefr_step(void *context, const double *p, const double *x, double *out);
/* This rank's share of the K objectives. */
int sparsefr_observe(void *context, const double *p, const double *x, double *out);

/* Optional. `parameter` counts from 0. */

int sparsefr_jacobian(void *context, const double *p, const double *x, int64_t k, const double *e,
                      double *out);
int sparsefr_hessian(void *context, const double *p, const double *x, const double *v, int64_t k,
                     const double *e, double *out);
int sparsefr_perturbation(void *context, const double *p, const double *x, int64_t parameter,
                          double *out);
int sparsefr_dX(void *context, const double *p, const double *x, int64_t parameter, int64_t k,
                const double *e, double *out);
/* This rank's share of dPhi . e, as K rows of k. */
int sparsefr_gradient(void *context, const double *p, const double *x, int64_t k, const double *e,
                      double *out);
int sparsefr_velocity(void *context, const double *p, const double *x, double *out);
int sparsefr_velocity_jacobian(void *context, const double *p, const double *x, int64_t k,
                               const double *e, double *out);

/* Optional, for the adjoint. It needs the first two, and sparsefr_jacobian. */

int sparsefr_jacobian_transpose(void *context, const double *p, const double *x, int64_t k,
                                const double *w, double *out);
/* The derivative of each objective by this rank's rows, as m rows of K. */
int sparsefr_objective_gradient(void *context, const double *p, const double *x, double *out);
/* This rank's share of (df/dparameter)^T w, as a row of k for each parameter. */
int sparsefr_perturbation_transpose(void *context, const double *p, const double *x, int64_t k,
                                    const double *w, double *out);
/* The derivative of trace(w^T Df e) by x, as a vector. */
int sparsefr_hessian_transpose(void *context, const double *p, const double *x, int64_t k,
                               const double *w, const double *e, double *out);

/* Optional. */

/* Define it if the solver depends on the time. It comes before each other call, with the time of
 * that call's x: dt times the number of steps that led to x, or for a map that number itself. */
int sparsefr_set_time(void *context, double t);
/* What a code means; or NULL. The context is NULL if sparsefr_create failed before setting it. */
const char *sparsefr_error_message(void *context, int code);
/* Frees the context. Not collective, so it must not call MPI. */
void sparsefr_destroy(void *context);

#ifdef __cplusplus
}
#endif

#endif
