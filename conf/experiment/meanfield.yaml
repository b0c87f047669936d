# @package _global_
# The paper's kernel surrogate, on a density
defaults:
  - override /trainer: paper
  - override /model: meanfield

task: meanfield
data:
  samples: 200
  mean: 1.5
  std: 0.1
model:
  activation: relu
  t_final: 1.0
  steps: 100
  w_bounds: [0.0, 0.24]
  b_bounds: [0.0, 0.0024]
  scheme: upwind
  cells: 30
  domain: [0.0, 3.0]
trainer:
  grid_points: 13
  gamma: 1.0e-2
  # The paper gives no step here. This loss is about 1,000 times flatter than the microscopic one.
  step_size: 1.0e-2

# What null stands for. A line applies if its conditions hold, and the last such line wins.
auto:
  always: {loss.name: absolute, model.pieces: 1}
  model=meanfield: {model.cells: 400}
  trainer=gradient: {trainer.adam_steps: 0, trainer.lbfgs_steps: 50, trainer.learning_rate: 0.05}
  trainer=surrogate: {trainer.budget: 30}
  trainer=mpc: {model.pieces: 4}
