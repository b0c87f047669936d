# @package _global_
# The paper's constant bias that steers a scalar flow to its target
task: static_control
static:
  x0: 2.0
  y: 0.0
  omega: -3.0
  alpha: 4.0
