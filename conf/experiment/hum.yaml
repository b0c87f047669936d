# @package _global_
task: hum
