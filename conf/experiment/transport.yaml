# @package _global_
task: transport
model:
  t_final: 4.0
