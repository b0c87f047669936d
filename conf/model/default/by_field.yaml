# Stands until the command names a model.
name: ${kernode.if_equal:${model.field},layer,resnet,neural_ode}
