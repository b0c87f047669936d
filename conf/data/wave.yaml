builtin: wave
targets: [target]
