# @package _global_
task: static_control
