name: gradient
adam_steps: null
lbfgs_steps: null
learning_rate: null
energy_weight: null
validation_fraction: null
patience: 100

# What null stands for, unless the experiment says otherwise.
auto:
  always:
    model.pieces: 4
    model.w_bounds: [-.inf, .inf]
    model.b_bounds: [-.inf, .inf]
    trainer.adam_steps: 400
    trainer.lbfgs_steps: 200
    trainer.learning_rate: 0.1
    trainer.energy_weight: 0.0
    trainer.validation_fraction: 0.0
  model.field!=layer: {model.pieces: 1, trainer.learning_rate: 0.01}
