"""`torchbilinear fit`, `validate` and `test`. Lightning is imported only by `training`."""

from torchbilinear.training.cli import run

__all__ = ["run"]
