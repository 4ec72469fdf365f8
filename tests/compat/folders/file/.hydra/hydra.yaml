hydra:
  run:
    dir: file
  sweep:
    dir: runs/sweep_${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${job_name:}
  launcher:
    _target_: hydra._internal.core_plugins.basic_launcher.BasicLauncher
  sweeper:
    _target_: hydra._internal.core_plugins.basic_sweeper.BasicSweeper
    max_batch_size: null
    params: null
  help:
    app_name: ${hydra.job.name}
    header: 'Solve a two-player zero-sum game:   torchcfr game=leduc algo=pdcfr+ algo.gamma=5

      Any OpenSpiel game:                 torchcfr game=openspiel game.spec=''liars_dice(dice_sides=3)''

      Sweep:                              torchcfr -m algo=cfr+,pdcfr+

      Continue:                           torchcfr resume=RUN_FOLDER iterations=100000

      '
    footer: '--hydra-help lists Hydra''s own flags.

      '
    template: '${hydra.help.header}

      == Configuration groups ==

      Compose your configuration from those groups (group=option)


      $APP_CONFIG_GROUPS


      == Config ==

      Override anything in the config (foo.bar=value)


      $CONFIG


      ${hydra.help.footer}

      '
  hydra_help:
    template: 'Hydra (${hydra.runtime.version})

      See https://hydra.cc for more info.


      == Flags ==

      $FLAGS_HELP


      == Configuration groups ==

      Compose your configuration from those groups (For example, append hydra/job_logging=disabled
      to command line)


      $HYDRA_CONFIG_GROUPS


      Use ''--cfg hydra'' to Show the Hydra config.

      '
    hydra_help: ???
  hydra_logging:
    version: 1
    root: null
    disable_existing_loggers: false
  job_logging:
    version: 1
    root: null
    disable_existing_loggers: false
  env: {}
  mode: RUN
  searchpath: []
  callbacks: {}
  output_subdir: .hydra
  overrides:
    hydra:
    - hydra.run.dir=file
    - hydra.run.dir=file
    - hydra.job.chdir=false
    task:
    - game=file
    - game.path=table.csv
    - algo=apcfr+
    - iterations=30
    - outputs=[]
    - progress=false
    - points=5
  job:
    name: train
    chdir: false
    override_dirname: algo=apcfr+,game.path=table.csv,game=file,iterations=30,outputs=[],points=5,progress=false
    id: ???
    num: ???
    config_name: config
    env_set: {}
    env_copy: []
    config:
      override_dirname:
        kv_sep: '='
        item_sep: ','
        exclude_keys: []
  runtime:
    version: 1.3.8
    version_base: '1.3'
    cwd: /tmp/project
    config_sources:
    - path: hydra.conf
      schema: pkg
      provider: hydra
    - path: /tmp/release/conf
      schema: file
      provider: main
    - path: ''
      schema: structured
      provider: schema
    output_dir: /tmp/project/file
    choices:
      launcher: null
      algo: apcfr+
      game: file
      hydra/env: default
      hydra/callbacks: null
      hydra/job_logging: none
      hydra/hydra_logging: none
      hydra/hydra_help: default
      hydra/help: default
      hydra/sweeper: basic
      hydra/launcher: basic
      hydra/output: default
  verbose: false
