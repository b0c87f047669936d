# @package _global_
# Fit the targets of a table               data.path data.targets [data.inputs]
task: regress

# The layer field of a ResNet has branches, whose defaults follow the table: see docs/training.md.
# Otherwise, this is what null stands for. A line applies if its conditions hold, and the last such line wins.
auto:
  # A search without gradients affords few parameters.
  always: {loss.name: squared, model.ridge: 1.0e-6, model.pieces: 1, model.max_dims: 4, model.extra_dims: 0}
  trainer=gradient:
    model.pieces: 4
    model.max_dims: 32
    model.extra_dims: 2
    trainer.adam_steps: 400
    trainer.lbfgs_steps: 200
    trainer.energy_weight: 1.0e-3
    trainer.validation_fraction: 0.2
  model.field!=layer trainer=gradient: {model.pieces: 1, trainer.learning_rate: 0.01, trainer.energy_weight: 1.0e-4}
  model.field=mlp trainer=gradient: {model.max_dims: 256, model.steps: 4, trainer.energy_weight: 1.0e-3}
  trainer=mpc: {model.pieces: 4, trainer.adam_steps: 100, trainer.lbfgs_steps: 0}
  # A linear flow cannot overfit, and a penalty would keep it from the best linear fit.
  model.activation=identity: {trainer.energy_weight: 0.0}
  model.readout=none: {model.extra_dims: 0}
