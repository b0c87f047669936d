name: w1
