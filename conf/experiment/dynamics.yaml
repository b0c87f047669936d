# @package _global_
# Learn a system from its time series      data.path data.time data.targets [data.inputs]
defaults:
  - override /model: neural_ode
task: dynamics
model:
  field: mlp
  activation: auto
  correction: false
data:
  step: null
  group: null
  time_unit: null
  hold: zero
  saturation: true
  test_path: null
  history: null
trainer:
  newton_steps: null
  guesses: 8
  rows: 4096

# What null stands for. A line applies if its conditions hold, and the last such line wins.
auto:
  always: {trainer.validation_fraction: 0.25, trainer.lbfgs_steps: 0, trainer.learning_rate: 0.003}
  trainer=surrogate: {trainer.newton_steps: 0, trainer.budget: 200}
