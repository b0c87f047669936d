# @package _global_
# Plan a learned system's blank inputs     checkpoint data.path
task: control
control:
  lower: null
  upper: null
  effort: 0.0
  change: 1.0e-3
  tolerance: 0.05
