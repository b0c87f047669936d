# @package _global_
# Carry one unpaired sample onto another   [data.source data.target model.field=mlp]
defaults:
  - override /model: default/by_field
  - override /trainer: default/by_field
task: transport
model:
  t_final: 4.0
data:
  test_fraction: 0.1

# What null stands for. A line applies if its conditions hold, and the last such line wins.
auto:
  always: {loss.name: w2}
  # On a line, the module doubles these pieces.
  trainer=gradient: {model.pieces: 8, trainer.adam_steps: 400, trainer.lbfgs_steps: 1000}
  trainer=mpc: {model.pieces: 8, trainer.adam_steps: 100, trainer.lbfgs_steps: 100}
  model.field!=layer trainer=gradient: {model.pieces: 1, trainer.lbfgs_steps: 0}
  model.field!=layer trainer=mpc: {model.pieces: 4}
  model.field=mlp trainer=matching: {dtype: float32}
  model=meanfield: {trainer.adam_steps: 200, trainer.lbfgs_steps: 100}
  model=meanfield trainer=mpc: {trainer.adam_steps: 60, trainer.lbfgs_steps: 30}
