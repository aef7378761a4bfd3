# Builds the C and Fortran solvers. Activate the environment first, for its python and mpicc.
BUILD ?= .
INCLUDE := $(shell python -c "import sparsefr.adapters as a; print(a.include_dir())")

all: $(BUILD)/libplate.so $(BUILD)/librod.so

$(BUILD)/libplate.so: c_solver/plate.c
	mpicc -O2 -Wall -shared -fPIC -I"$(INCLUDE)" $< -lm -o $@

$(BUILD)/librod.so: fortran_solver/rod.f90 fortran_solver/ring.c
	gfortran -O2 -fPIC -J$(BUILD) -c $< -o $(BUILD)/rod.o
	mpicc -O2 -Wall -shared -fPIC -I"$(INCLUDE)" fortran_solver/ring.c $(BUILD)/rod.o -lgfortran -lm -o $@
	rm $(BUILD)/rod.o $(BUILD)/rod_solver.mod
