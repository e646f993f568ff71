"""The checkpoint that the command line keeps."""

import itertools
from pathlib import Path
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint


class LastCheckpoint(Checkpoint):
    """Writes `last.ckpt` in the trainer's `default_root_dir`, after each epoch and at the end.

    One that another run left there is renamed to `last-1.ckpt`, or the next free number.
    """

    def __init__(self) -> None:
        self._owned = self._cut_short = False

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        # Saved at the end of an epoch that `max_steps` cut short, a run would resume after it.
        self._cut_short = trainer.global_step == trainer.max_steps and not trainer.is_last_batch
        if self._cut_short:
            self._save(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._cut_short:
            self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        path = Path(trainer.default_root_dir) / "last.ckpt"
        resumed = trainer.ckpt_path and Path(trainer.ckpt_path).resolve() == path.resolve()
        if trainer.is_global_zero and not (self._owned or resumed) and path.exists():
            names = (path.with_name(f"last-{n}.ckpt") for n in itertools.count(1))
            moved = path.rename(next(name for name in names if not name.exists()))
            print(f"Moved another run's {path} to {moved.name}.")
        self._owned = True
        trainer.save_checkpoint(path)

    def on_train_start(self, *_: Any) -> None:
        self._owned = False
