# Stands until the command names a trainer.
name: ${kernode.if_layer:${model.field},gradient,matching}
