# @package _global_
# Fit one flow through samples over time   data.path data.time [data.holdout]
defaults:
  - override /model: neural_ode
  - override /trainer: matching
task: snapshots
model:
  field: mlp
data:
  time: null
  holdout: []
  test_fraction: 0.1
  # The times between which experiment=predict moves rows.
  start: null
  end: null
# experiment=transport reads these too, for a network.
coupling:
  block_size: 200
  rounds: null
  bend: null

# What null stands for. A line applies if its conditions hold, and the last such line wins.
auto:
  always: {loss.name: w2, coupling.bend: true}
  trainer=gradient: {trainer.lbfgs_steps: 0}
  model.field=mlp trainer=matching: {dtype: float32}
