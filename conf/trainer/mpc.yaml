name: mpc
inner: gradient
horizon: receding
look_ahead: 3
disturbance: 0.0

# What null stands for, unless the experiment says otherwise.
auto:
  always: {model.pieces: 4}
