"""`reconstruct_ptychography`."""

import os
from typing import Any

import torch

from torchbilinear import _checks as checks
from torchbilinear._processes import Processes
from torchbilinear._progress import progress_bar
from torchbilinear._state_files import StateFile, sketch
from torchbilinear._tensors import Array, full_precision, keep_freed_memory
from torchbilinear.applications.ptychography.fit import Fit
from torchbilinear.applications.ptychography.result import PtychographyReconstruction, result_of
from torchbilinear.applications.ptychography.scan import Scan
from torchbilinear.applications.ptychography.start import checked_probe
from torchbilinear.linalg.memo import remembering

_MODES = 3


@torch.no_grad()
def reconstruct_ptychography(
    patterns: Array,
    positions: Array,
    probe: Array | None = None,
    modes: int | None = None,
    mask: Array | None = None,
    *,
    fresnel_number: float | None = None,
    passes: int = 100,
    progress: bool = False,
    group: Any = None,
    state: str | os.PathLike[str] | None = None,
) -> PtychographyReconstruction:
    """Find the object x and the probe h in y[j] = s[j]·(Σₖ |propagate(hₖ ⊙ window j of x)|² + b).

    It also fits the background b, and refines each pattern's position and its strength s. Some
    patterns are held out until the last passes, and it warns if it predicts them poorly.

    Args:
        patterns: Intensities (count, rows, columns). In the far field, frequency 0 may be at index
            0 or in the middle. They are read in chunks, and not copied.
        positions: (count, 2), as (row, column) in the object's pixels, from any origin: window j is
            x[r + positions[j]]. If they are swapped or negated, it finds that out and warns.
        probe: A start of any scale, (rows, columns) or (modes, rows, columns). By default it comes
            from the data.
        modes: The probe's incoherent modes; by default 3, or those of a `probe` that has more.
        mask: (rows, columns), nonzero for the pixels to use. One that marks under a tenth of the
            pixels is taken to mark the bad ones.
        fresnel_number: For the near field, that of `tb.linalg.Fresnel`. None is the far field.
        passes: The most passes over the patterns. It stops sooner once the misfit settles.
        progress: Show a progress bar.
        group: A process group of `torch.distributed`. Each of its processes then passes its own
            patterns and positions, and gets the whole result.
        state: A file in which the run saves itself every minute. If it exists, the run goes on
            from it, with more `passes` if you wish.

    Raises:
        FloatingPointError: If the iteration diverges.

    >>> import torchbilinear as tb
    >>> op, y, h, x = tb.problems.ptychography(16, 24)
    >>> result = reconstruct_ptychography(y, op.positions, modes=1, passes=10)
    >>> result.probe.shape, result.misfit < 0.05
    (torch.Size([1, 16, 16]), True)
    """
    keep_freed_memory()
    scan = Scan(patterns, positions, mask, fresnel_number, processes := Processes(group))
    with processes.together():
        first = None if probe is None else checked_probe(probe, scan)
        least = 1 if first is None else len(first)
        modes = max(_MODES, least) if modes is None else checks.count(modes, "modes", least)
        checks.count(passes, "passes", 2)
    given = {"count of modes": modes, "first probe": 0 if first is None else sketch(first)}
    power = None if first is None else round(given["first probe"], 2)
    processes.require_equal(modes=modes, passes=passes, probe=power, state=state is None)
    file = None if state is None else StateFile(state, scan.fingerprint() | given, processes)
    shown = progress and processes.rank == 0
    with full_precision(scan.device), remembering():
        saved = file and file.load()
        fit = Fit.resumed(scan, saved) if saved else Fit.begun(scan, first, modes)
        with progress_bar("Ptychography", "pass", wanted=shown, initial=len(fit.history)) as bar:
            while fit.advance(passes):
                bar.set_postfix_str(f"misfit {fit.history[-1]:.4f}", refresh=False)
                bar.update()
                # The last passes see the held-out patterns, so a longer run must start before them.
                if file and not fit.cooled:
                    file.save(fit.state, now=fit.is_ending(passes))
        result = result_of(fit)
    for doubt in result.doubts:
        checks.warn(doubt)
    return result
