"""The statistics that all estimators share, and how their numbers are put into words."""
