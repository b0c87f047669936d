# @package _global_
task: regress
