import pytest
import pytorch_lightning as pl

import torchbilinear as tb


@pytest.fixture
def trainer(tmp_path):
    def build(**options):
        quiet = dict.fromkeys(
            ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
        )
        fixed = {"default_root_dir": tmp_path, "accelerator": "cpu", "num_sanity_val_steps": 0}
        return pl.Trainer(**quiet | fixed | {"log_every_n_steps": 1} | options)

    return build


@pytest.fixture
def data():
    def build(options=(), **settings):
        sizes = {"h_size": 6, "x_size": 4, "measurements": 60, **dict(options)}
        small = {"batch_size": 16, "epoch_batches": 4, "validation_size": 0, "test_size": 32}
        return tb.training.GeneratedProblems("bilinear_equations", sizes, **small | settings)

    return build
