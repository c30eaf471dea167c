# What commit 496f0d4 offered. Never take a line out.
commands:
  calibrate: [--channels, --close, --config, --open, --set, --snapshots, --topology, --version, -c]
  demo: [--config, --set, -c]
  estimate: [--anchor, --bddc, --channels, --close, --config, --flows, --no-validate, --open, --output, --set, --switching,
    --topology, --validate, -c, -o]
  finetune: [--all, --close, --config, --islanding, --jobs, --open, --scheduler, --set, --to, --topology, -c]
  generate: [--close, --config, --open, --scheduler, --set, --topology, -c]
  init: [--config, --from, --set, -c]
  live: [--config, --port, --set, -c]
  models: [--all, --close, --config, --json, --open, --set, --topology, -c]
  place: [--add, --candidate, --close, --config, --exclude, --json, --min-kv, --open, --set, --topology, -c]
  promote: [--all, --close, --config, --force, --open, --reason, --set, --to, --topology, --version, -c]
  replay: [--channels, --config, --host, --loop, --pmu, --port, --rate, --set, --udp, -c]
  reproduce: [--config, --jobs, --output, --quick, --seeds, --set, -c, -o]
  rollback: [--close, --config, --open, --reason, --set, --topology, -c]
  score: [--channels, --close, --config, --open, --set, --snapshots, --topology, -c]
  serve: [--anchor, --bddc, --channels, --close, --config, --host, --open, --port, --record, --set, --source, --topology,
    -c]
  train: [--close, --config, --open, --scheduler, --set, --topology, -c]
  tune: [--config, --jobs, --scheduler, --set, --trials, -c]
  ui: [--config, --port, --set, -c]
  validate: [--bddc, --channels, --close, --config, --open, --set, --topology, -c]
keys: [bad_data.alpha, bad_data.false_alarm_rate, bad_data.method, bad_data.min_good_share, buses, channels, finetune.epochs,
  finetune.events, finetune.learning_rate, finetune.test, finetune.train, finetune.validation, gate.incumbent_margin, gate.linear_margin,
  gate.spoilt_margin, grid, history, history_map, live.finetune, live.max_wait_ms, live.poll_s, live.sources, live.validate_every_s,
  live.wait_ms, model.activation, model.batch_norm, model.depth, model.dropout, model.family, model.width, name, noise.kind,
  noise.scale, pmus, power_flow.max_failed_share, power_flow.reactive_limits, power_flow.switch_shunts, reading.date_order,
  reading.decimal, reading.encoding, reading.sheet, reading.time_base, reading.time_unit, reading.timezone, reading.value_column,
  scenarios.bandwidth, scenarios.events, scenarios.sampler, scenarios.test, scenarios.train, scenarios.validation, score.drift_margin,
  seed, snapshots.angle_pct, snapshots.fade_minutes, snapshots.magnitude_pct, training.angle_weight, training.batch_size,
  training.device, training.epochs, training.learning_rate, training.patience, training.threads, training.weight_decay,
  tuning.space.activation, tuning.space.batch_norm, tuning.space.batch_size, tuning.space.depth, tuning.space.dropout, tuning.space.epochs,
  tuning.space.family, tuning.space.learning_rate, tuning.space.weight_decay, tuning.space.width, tuning.storage, tuning.trials,
  uncertainty.capacitors_share, uncertainty.dispatch_pct, uncertainty.enabled, uncertainty.impedances_pct, uncertainty.instruments_pct,
  uncertainty.set_points_pct, uncertainty.taps_pct, wandb.enabled, wandb.entity, wandb.mode, wandb.project, zone_scaling,
  zones]
presets: [ieee118, ieee118-field, ieee118-paper, texas2000]
python:
  CheckError: null
  DenseError: null
  Estimator: null
  Estimator.as_simulated: []
  Estimator.bad_data: null
  Estimator.calibration: null
  Estimator.error_modes: null
  Estimator.estimate: [frames, '*bddc', '*anchor']
  Estimator.event_std: null
  Estimator.gains: null
  Estimator.load: [folder]
  Estimator.network: null
  Estimator.ordinary_std: null
  Estimator.placement: null
  Estimator.readings: [polar]
  Estimator.run: [polar, bddc]
  Estimator.run_for: [frames, topology, bddc]
  Estimator.screen: [polar]
  Estimator.suite: null
  Estimator.test: null
  Estimator.training_frames: null
  Estimator.usual_frame: null
  Estimator.usual_states: null
  InputError: null
routes: [GET /, GET /flows, GET /health, GET /metrics, GET /network, GET /ready, GET /state, GET /stream, GET /trend, GET
    /violations, POST /breakers, POST /estimate, POST /snapshot]
