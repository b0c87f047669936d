# @package _global_
# The paper's kernel surrogate, on particles (the default)
defaults:
  - override /trainer: paper

task: micro
data:
  samples: 50
  interval: [1.0, 2.0]
model:
  activation: relu
  t_final: 10.0
  w_bounds: [0.0, 0.25]
  b_bounds: [0.0, 0.0025]
trainer:
  grid_points: 26
  gamma: 1.0e-2
  step_size: 1.0e-5

# What null stands for. A line applies if its conditions hold, and the last such line wins.
auto:
  always: {loss.name: squared, model.pieces: 1}
  model=meanfield: {model.cells: 400}
  trainer=gradient: {trainer.adam_steps: 0, trainer.lbfgs_steps: 50, trainer.learning_rate: 0.05}
  trainer=surrogate: {trainer.budget: 30}
  trainer=mpc: {model.pieces: 4}
