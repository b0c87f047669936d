# @package _global_
# Apply a saved model to a table           checkpoint data.path
task: predict
