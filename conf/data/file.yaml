builtin: null
