"""Checks for your own operator, prior or solver, to call from your own tests."""

from torchbilinear.testing.operators import check_operator
from torchbilinear.testing.priors import check_prior
from torchbilinear.testing.solvers import check_solver

__all__ = ["check_operator", "check_prior", "check_solver"]
