builtin: pendulum
time: time
inputs: [torque]
targets: [angle]
