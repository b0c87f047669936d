name: matching
matching_steps: null
refine_steps: 0
kinetic_weight: 0.01
learning_rate: null
weight_decay: null

# What null stands for, unless the experiment says otherwise.
auto:
  always:
    model.pieces: 4
    model.w_bounds: [-.inf, .inf]
    model.b_bounds: [-.inf, .inf]
    trainer.batch_size: 512
    trainer.learning_rate: 0.015
  model.field!=layer: {model.pieces: 1}
