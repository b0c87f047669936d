# @package _global_
# A rehearsal of launcher=slurm on this machine. It starts all jobs at once.
defaults:
  - override /hydra/launcher: submitit_local

threads: 1
