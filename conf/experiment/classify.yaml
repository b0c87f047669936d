# @package _global_
task: classify
