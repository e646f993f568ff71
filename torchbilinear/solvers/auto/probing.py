"""Finding methods and a preconditioner for an operator that declares no structure."""

from torchbilinear.initializers.default import STARTS, Default
from torchbilinear.linalg.vectors import unflatten
from torchbilinear.operators.base import space_of
from torchbilinear.operators.recognition import declares_no_structure, recognised
from torchbilinear.operators.wrappers.weighted import Weighted, unweighted, weight_roots
from torchbilinear.operators.wrappers.whitened import with_probed_columns
from torchbilinear.solvers.auto.retries import RETRIES
from torchbilinear.solvers.inputs import Inputs


def with_probed_operator(inputs: Inputs) -> Inputs:
    """The inputs with an equal operator that knows what probing has shown of the caller's.

    An operator that computes the same as a shipped model is replaced by that, unless it has retries
    of its own. Otherwise it is wrapped with the norms of its columns, if those are uneven.
    """
    op, y = unweighted(inputs.op), inputs.y
    if space_of(op).is_shared or not declares_no_structure(op):
        return inputs
    model = None if RETRIES.find(op)[1] else recognised(op, y)
    if model is not None and (callable(inputs.start) or STARTS.find(op)[1]):
        inputs = inputs._replace(start=inputs.guess(Default()))  # Those need the caller's class.
    if (probed := model or with_probed_columns(op, y)) is op:
        return inputs
    if isinstance(inputs.op, Weighted):
        roots = unflatten(weight_roots(inputs.op, y), op.y_shape)
        probed = Weighted(probed, roots, inputs.op.measurement_count)
    return inputs._replace(op=probed)
