# Learned priors recover a smooth h and a piecewise constant x from M = 0.75(L + P) equations.
model:
  solver:
    class_path: torchbilinear.learned.LearnedSteps
    init_args:
      layers: 20
      init:
        class_path: torchbilinear.initializers.Spectral
        init_args:
          iterations: 1
      prior_h:
        class_path: torchbilinear.learned.LearnedPrior
        init_args:
          layers: 20
          network:
            class_path: torchbilinear.learned.Denoiser
            init_args:
              width: 16
      prior_x:
        class_path: torchbilinear.learned.LearnedPrior
        init_args:
          layers: 20
          network:
            class_path: torchbilinear.learned.Denoiser
            init_args:
              width: 16
  layers: every
  learning_rate: 0.02
  decay_steps: 700
data:
  class_path: torchbilinear.training.GeneratedProblems
  init_args:
    problem: bilinear_equations
    options: {h_size: 64, x_size: 64, measurements: 96, h: smooth, x: steps}
    batch_size: 32
trainer:
  default_root_dir: runs/structured_prior
  max_epochs: 7
