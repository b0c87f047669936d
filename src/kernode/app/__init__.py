"""The ``kernode`` command: Hydra entry, experiments, TensorBoard, figures and run folders."""
