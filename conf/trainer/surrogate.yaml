name: surrogate
budget: null
kernel: null
use_gradients: false
outputs: null
target_loss: null
stop_on_convergence: null

# What null stands for, unless the experiment says otherwise.
auto:
  always: {model.pieces: 1, model.w_bounds: [-3.0, 3.0], model.b_bounds: [-3.0, 3.0], trainer.stop_on_convergence: false}
  model.field!=layer: {model.radius: 1.0}
