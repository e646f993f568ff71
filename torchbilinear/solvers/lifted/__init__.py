"""The convex solvers, which minimise the nuclear norm of the lifted matrix and never form it."""
