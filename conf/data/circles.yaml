builtin: circles
label: label
