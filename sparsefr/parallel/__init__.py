"""Ranks, blocks, TSQR and halos. Every PETSc and MPI call of the engine is in here."""
