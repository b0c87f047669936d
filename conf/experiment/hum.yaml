# @package _global_
# Steer pairs exactly, with least energy   [data.path data.inputs data.targets]
task: hum
hum:
  w: null  # A damped rotation.
  shared: false
  closest: false
