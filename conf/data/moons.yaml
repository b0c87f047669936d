builtin: moons
label: label
