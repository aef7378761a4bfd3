/* The three MPI calls of rod.f90. The MPI wheel has no Fortran bindings; with a cluster's MPI, write
 * `use mpi` and pass `comm` to it directly, since it is already a Fortran handle. */
#include <mpi.h>
#include <string.h>

#include "sparsefr.h"

void ring_place(int comm, int *rank, int *ranks) {
    *rank = 0, *ranks = 1;
    if (comm == SPARSEFR_NO_COMM) return;
    MPI_Comm_rank(MPI_Comm_f2c(comm), rank);
    MPI_Comm_size(MPI_Comm_f2c(comm), ranks);
}

void ring_broadcast(int comm, int count, double *values) {
    if (comm != SPARSEFR_NO_COMM) MPI_Bcast(values, count, MPI_DOUBLE, 0, MPI_Comm_f2c(comm));
}

void ring_shift(int comm, int count, int direction, const double *sent, double *received) {
    int rank, ranks;
    ring_place(comm, &rank, &ranks);
    if (ranks == 1)
        memcpy(received, sent, count * sizeof *sent);
    else
        MPI_Sendrecv(sent, count, MPI_DOUBLE, (rank + ranks + direction) % ranks, 0, received, count,
                     MPI_DOUBLE, (rank + ranks - direction) % ranks, 0, MPI_Comm_f2c(comm),
                     MPI_STATUS_IGNORE);
}
