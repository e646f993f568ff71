"""Recipes that put operators and solvers together for real data."""

from torchbilinear.applications.mri import MRIReconstruction, reconstruct_mri

__all__ = ["MRIReconstruction", "reconstruct_mri"]
