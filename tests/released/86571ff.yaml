# What commit 86571ff offered. Never take a line out.
commands:
  demo: [--config, --set, -c]
  estimate: [--bddc, --channels, --config, --no-validate, --open, --output, --set, --switching, --validate, -c, -o]
  finetune: [--all, --config, --jobs, --open, --scheduler, --set, --to, -c]
  generate: [--config, --open, --scheduler, --set, -c]
  init: [--config, --from, --set, -c]
  live: [--config, --port, --set, -c]
  models: [--all, --config, --json, --open, --set, -c]
  promote: [--all, --config, --force, --open, --reason, --set, --to, --version, -c]
  replay: [--channels, --config, --host, --loop, --pmu, --port, --rate, --set, --udp, -c]
  reproduce: [--config, --jobs, --output, --quick, --seeds, --set, -c, -o]
  rollback: [--config, --open, --reason, --set, -c]
  serve: [--bddc, --channels, --config, --host, --open, --port, --record, --set, --source, -c]
  train: [--config, --open, --scheduler, --set, -c]
  tune: [--config, --jobs, --scheduler, --set, --trials, -c]
  ui: [--config, --port, --set, -c]
  validate: [--bddc, --channels, --config, --open, --set, -c]
keys: [bad_data.alpha, bad_data.false_alarm_rate, bad_data.method, bad_data.min_good_share, channels, finetune.epochs, finetune.events,
  finetune.learning_rate, finetune.test, finetune.train, finetune.validation, gate.incumbent_margin, gate.linear_margin,
  gate.spoilt_margin, grid, history, live.finetune, live.poll_s, live.sources, live.validate_every_s, live.wait_ms, model.activation,
  model.batch_norm, model.depth, model.dropout, model.family, model.width, name, noise.kind, noise.scale, pmus, power_flow.max_failed_share,
  power_flow.reactive_limits, power_flow.switch_shunts, reading.date_order, reading.decimal, reading.encoding, reading.sheet,
  reading.timezone, scenarios.bandwidth, scenarios.events, scenarios.sampler, scenarios.test, scenarios.train, scenarios.validation,
  seed, training.angle_weight, training.batch_size, training.device, training.epochs, training.learning_rate, training.patience,
  training.threads, training.weight_decay, tuning.space.activation, tuning.space.batch_norm, tuning.space.batch_size, tuning.space.depth,
  tuning.space.dropout, tuning.space.family, tuning.space.learning_rate, tuning.space.weight_decay, tuning.space.width,
  tuning.storage, tuning.trials, wandb.enabled, wandb.entity, wandb.mode, wandb.project, zone_scaling, zones]
presets: [ieee118, ieee118-paper, texas2000]
python:
  CheckError: null
  DenseError: null
  Estimator: null
  Estimator.bad_data: null
  Estimator.estimate: [frames, '*bddc']
  Estimator.event_std: null
  Estimator.load: [folder]
  Estimator.network: null
  Estimator.ordinary_std: null
  Estimator.placement: null
  Estimator.run: [polar, bddc]
  Estimator.run_for: [frames, topology, bddc]
  Estimator.suite: null
  Estimator.test: null
  Estimator.training_frames: null
  Estimator.without_missing: [polar]
  InputError: null
routes: [GET /, GET /health, GET /metrics, GET /ready, GET /state, GET /stream, POST /breakers, POST /estimate]
