"""Iterative methods. Each runs on any operator, and each is a differentiable `nn.Module`."""

from torchbilinear.solvers.alternating import AlternatingLeastSquares
from torchbilinear.solvers.base import Solver
from torchbilinear.solvers.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.continuation import Continuation
from torchbilinear.solvers.gauss_newton import GaussNewton
from torchbilinear.solvers.gradient_descent import GradientDescent
from torchbilinear.solvers.lifted.base import LiftedSolver
from torchbilinear.solvers.lifted.fista import LiftedFISTA
from torchbilinear.solvers.lifted.primal_dual import LiftedPrimalDual
from torchbilinear.solvers.lifted.solution import LiftedSolution
from torchbilinear.solvers.message_passing import MessagePassing
from torchbilinear.solvers.schedules import Geometric, Ramp
from torchbilinear.solvers.solution import Iterate, Solution, Status

__all__ = [
    "AlternatingLeastSquares",
    "ConjugateGradient",
    "Continuation",
    "GaussNewton",
    "Geometric",
    "GradientDescent",
    "Iterate",
    "LiftedFISTA",
    "LiftedPrimalDual",
    "LiftedSolution",
    "LiftedSolver",
    "MessagePassing",
    "Ramp",
    "Solution",
    "Solver",
    "Status",
]
