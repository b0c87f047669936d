builtin: iris
label: label
