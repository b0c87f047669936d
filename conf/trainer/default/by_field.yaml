# Stands until the command names a trainer.
name: ${kernode.if_equal:${model.field},layer,gradient,${kernode.if_equal:${model.name},meanfield,gradient,matching}}
