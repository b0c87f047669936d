# @package _global_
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
