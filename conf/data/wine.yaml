builtin: wine
label: label
