# docs/config.md explains every key.
defaults:
  - schema
  - _self_
  - model: resnet
  - data: file
  - loss: auto
  - trainer: gradient
  - experiment: micro
  - launcher: null

hydra:
  job:
    name: kernode
    chdir: false
  run:
    dir: outputs/${task}/${now:%Y-%m-%d_%H-%M-%S}_${unique_id:}
  sweep:
    dir: outputs/sweeps/${now:%Y-%m-%d_%H-%M-%S}_${unique_id:}
    subdir: ${hydra.job.num}
  callbacks:
    kernode:
      _target_: kernode.app.callbacks.LaunchCallback
  job_logging:
    formatters:
      plain:
        format: "%(message)s"
    handlers:
      console:
        formatter: plain
      file:
        encoding: utf-8
    loggers:
      # A failure goes to standard error once, and here to the run's own log.
      kernode.failure:
        handlers: [file]
        propagate: false
      # What the reader skipped or retyped is for looking up, not for the terminal.
      kernode.notes:
        handlers: [file]
        propagate: false
  help:
    template: |
      kernode learns a flow from data, then steers it.

      Usage: kernode experiment=NAME [KEY=VALUE ...]

      Experiments
        ${kernode.experiments:}

      Choices
        trainer           ${kernode.choices:trainer}
        model             resnet, neural_ode, meanfield
        model.field       layer, mlp, or module.Class
        model.activation  identity, relu, sigmoid, tanh, gcu, or module.function
        loss              auto, squared, absolute, sampled, w1, w2, energy, cross_entropy
        data              ${kernode.choices:data}
        others            seed=0  device=auto  figures=true  resume=RUN_FOLDER

      Examples
        kernode experiment=dynamics data=pendulum hydra.run.dir=pendulum
        kernode experiment=control data=pendulum_wishes checkpoint=pendulum
        kernode experiment=regress data.path=my.csv data.inputs=a,b data.targets=y
        kernode -m experiment=transport seed=0,1,2 launcher=joblib
        kernode experiment=transport --cfg job        (prints every key)

      Runs go to ./outputs. Watch them with: tensorboard --logdir outputs
