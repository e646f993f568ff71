"""The progress bar, as one more callback."""

import contextlib
from collections.abc import Iterator

from torchbilinear import _checks as checks
from torchbilinear._progress import progress_bar
from torchbilinear.solvers.solution import Callback, Iterate


@contextlib.contextmanager
def reporting(
    callback: Callback | None, progress: bool, label: str, total: int | None
) -> Iterator[Callback | None]:
    """The callback, joined by a bar that counts iterations if `progress` is set."""
    if callback is not None:
        checks.function(callback, "callback")
    if not progress:
        yield callback
        return
    with progress_bar(label, "step", total=total) as bar:
        if bar.disable:  # A callback that nobody sees would only slow the solver down.
            yield callback
            return

        def report(iterate: Iterate) -> None:
            bar.set_postfix_str(f"residual {float(iterate.residual.max()):.2e}", refresh=False)
            bar.update(iterate.iteration > 0)
            if callback is not None:
                callback(iterate)

        yield report
