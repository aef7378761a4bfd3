"""Running a solver at moved parameters, which is all that differences and sweeps need."""
