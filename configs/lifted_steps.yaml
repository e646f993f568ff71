# Learned steps and thresholds for the convex primal-dual method, at fixed depth and rank.
model:
  solver:
    class_path: torchbilinear.learned.LearnedPrimalDual
    init_args:
      layers: 10
      rank: 2
      lanczos_steps: 4
  decay_steps: 400
data:
  class_path: torchbilinear.training.GeneratedProblems
  init_args:
    problem: matrix_sensing
    options: {h_size: 16, x_size: 16, measurements: 160}
    batch_size: 16
    validation_size: 128
trainer:
  default_root_dir: runs/lifted_steps
  max_epochs: 4
