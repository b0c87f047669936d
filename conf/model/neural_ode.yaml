name: neural_ode
