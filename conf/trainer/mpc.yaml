name: mpc
