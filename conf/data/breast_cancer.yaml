builtin: breast_cancer
label: label
