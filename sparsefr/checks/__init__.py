"""Tests of a system: those of `check`, and the brief ones that every run makes by itself."""
