name: paper
observations: 20
gamma: null
step_size: null
iterations: 1000

# What null stands for, unless the experiment says otherwise.
auto:
  always: {model.pieces: 1, model.w_bounds: [-3.0, 3.0], model.b_bounds: [-3.0, 3.0]}
  model.field!=layer: {model.radius: 1.0}
