"""Iterative methods. Each runs on any operator, and each is a differentiable `nn.Module`."""

from torchbilinear.solvers.auto import registrations  # noqa: F401
from torchbilinear.solvers.auto.retries import Retry, register_retries
from torchbilinear.solvers.base import Objective, Point, Solver, State
from torchbilinear.solvers.lifted.base import LiftedSolver
from torchbilinear.solvers.lifted.fista import LiftedFISTA
from torchbilinear.solvers.lifted.primal_dual import LiftedPrimalDual
from torchbilinear.solvers.lifted.solution import LiftedSolution
from torchbilinear.solvers.methods.alternating import AlternatingLeastSquares
from torchbilinear.solvers.methods.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.methods.continuation import Continuation
from torchbilinear.solvers.methods.for_priors.admm import ADMM
from torchbilinear.solvers.methods.for_priors.reflections import Reflections
from torchbilinear.solvers.methods.for_priors.soft_decisions import SoftDecisions
from torchbilinear.solvers.methods.gauss_newton import GaussNewton
from torchbilinear.solvers.methods.gradient_descent import GradientDescent
from torchbilinear.solvers.methods.message_passing import MessagePassing
from torchbilinear.solvers.regularised import registrations as _  # noqa: F401
from torchbilinear.solvers.schedules import Geometric, Ramp
from torchbilinear.solvers.solution import Finding, Iterate, RegularisedSolution, Solution, Status

__all__ = [
    "ADMM",
    "AlternatingLeastSquares",
    "ConjugateGradient",
    "Continuation",
    "Finding",
    "GaussNewton",
    "Geometric",
    "GradientDescent",
    "Iterate",
    "LiftedFISTA",
    "LiftedPrimalDual",
    "LiftedSolution",
    "LiftedSolver",
    "MessagePassing",
    "Objective",
    "Point",
    "Ramp",
    "Reflections",
    "RegularisedSolution",
    "Retry",
    "SoftDecisions",
    "Solution",
    "Solver",
    "State",
    "Status",
    "register_retries",
]
