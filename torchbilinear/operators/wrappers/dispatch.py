"""Finding what has been registered for a model, whatever wraps it."""

import functools
from collections.abc import Iterator
from typing import Any

from torchbilinear import _checks as checks
from torchbilinear.operators.base import Operator
from torchbilinear.operators.wrappers.base import Wrapper


def layers(op: Operator) -> Iterator[Operator]:
    """The operator, and those inside its wrappers as far as y keeps its shape."""
    yield op
    if isinstance(op, Wrapper) and op.core.y_shape == op.y_shape:
        yield from layers(op.core)


class Registry(dict[type, Any]):
    """A function for each operator class. Subclasses inherit it, and wrappers show their core's."""

    #: The class whose subclasses may have entries.
    base: type = Operator

    def add(self, model: type, entry: Any) -> Any:
        """Without an entry, this gives a decorator."""
        if not (isinstance(model, type) and issubclass(model, self.base)):
            raise TypeError(
                f"model must be a subclass of {self.base.__name__}, got {checks.kind_of(model)}"
            )
        if entry is None:
            return functools.partial(self.add, model)
        self[model] = checks.function(entry, f"what is registered for {model.__name__}")
        return entry

    def find(self, op: Operator) -> tuple[Operator, Any]:
        """The outermost layer that has an entry, and that entry; or op and None."""
        found = ((each, self[k]) for each in layers(op) for k in type(each).__mro__ if k in self)
        return next(found, (op, None))
