builtin: diabetes
targets: [target]
