# @package _global_
# One Slurm job for each run. Needs the extra `slurm`. A job that times out is requeued and resumes.
defaults:
  - override /hydra/launcher: submitit_slurm

threads: ${hydra:launcher.cpus_per_task}
hydra:
  launcher:
    timeout_min: 60
    cpus_per_task: 2
    mem_gb: 4
    max_num_timeout: 10
