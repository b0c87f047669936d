# Stands until the command names a model.
name: ${kernode.if_layer:${model.field},resnet,neural_ode}
