"""One adapter a solver, holding its options, time limit, statuses, bound and interruption."""
