"""The master problem: the user's model, compiled once by CVXPY, under the pool's cuts."""
