builtin: pendulum_wishes
