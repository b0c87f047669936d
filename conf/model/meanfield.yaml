name: meanfield
