# What commit 699b1c0 offered. Never take a line out.
api:
  ModelVersion: [model, number, stage, run_id]
  load: [config, version, '*topology', '*overrides']
  promote: [config, to, '*version', '*topology', '*force', '*reason', '*overrides']
  train: [config, '*topology', '*overrides']
  tune: [config, '*trials', '*archive', '*snapshots', '*overrides']
columns:
  estimates: [timestamp, topology, status, flagged, anchor_age_s, vm_<bus>, va_<bus>, vm_std_<bus>, va_std_<bus>, answered_by]
  events: [timestamp, kind, element, probability, others, verdict]
  flows: [timestamp, topology, status, p_mw_<branch>, q_mvar_<branch>, loading_pct_<branch>, p_mw_std_<branch>, q_mvar_std_<branch>,
    loading_pct_std_<branch>, overload_chance_<branch>, vm_violation_chance_<bus>, answered_by]
commands:
  calibrate: [--channels, --close, --config, --open, --set, --snapshots, --switching, --topology, --version, -c]
  case: [--anchor, --at, --channels, --close, --config, --open, --output, --set, --stage, --switching, --topology, --version,
    -c, -o]
  demo: [--config, --set, -c]
  estimate: [--anchor, --bddc, --channels, --close, --config, --events, --flows, --no-validate, --open, --output, --set, --stage,
    --switching, --topology, --validate, --version, -c, -o]
  example: [--config, --set, -c]
  finetune: [--all, --close, --config, --islanding, --jobs, --open, --scheduler, --set, --to, --topology, -c]
  generate: [--close, --config, --open, --scheduler, --set, --topology, -c]
  init: [--config, --from, --set, -c]
  live: [--config, --port, --set, -c]
  models: [--all, --close, --config, --json, --open, --set, --topology, -c]
  place: [--add, --candidate, --close, --config, --exclude, --json, --min-kv, --open, --set, --topology, -c]
  promote: [--all, --close, --config, --force, --open, --reason, --set, --to, --topology, --version, -c]
  refresh: [--channels, --close, --config, --open, --release, --set, --snapshots, --switching, --topology, -c]
  replay: [--channels, --config, --host, --loop, --pmu, --port, --rate, --set, --udp, -c]
  reproduce: [--config, --jobs, --output, --quick, --seeds, --set, -c, -o]
  rollback: [--close, --config, --from, --open, --reason, --set, --topology, -c]
  score: [--channels, --close, --config, --open, --set, --snapshots, --switching, --topology, -c]
  serve: [--anchor, --bddc, --channels, --close, --config, --forget, --host, --open, --port, --publish, --publish-host, --publish-port,
    --record, --set, --shadow, --source, --topology, -c]
  train: [--close, --config, --open, --scheduler, --set, --topology, -c]
  tune: [--archive, --channels, --config, --jobs, --scheduler, --set, --snapshots, --switching, --trials, -c]
  ui: [--config, --port, --set, -c]
  validate: [--bddc, --channels, --close, --config, --open, --set, --topology, -c]
keys: [bad_data.alpha, bad_data.false_alarm_rate, bad_data.method, bad_data.min_good_share, buses, calibration.fixed_share,
  channels, currents, finetune.epochs, finetune.events, finetune.learning_rate, finetune.test, finetune.train, finetune.validation,
  gate.band_margin, gate.incumbent_margin, gate.linear_margin, gate.max_false_alarms, gate.min_coverage, gate.spoilt_margin,
  gate.topologies, grid, history, history_map, live.breaker_hold_ms, live.finetune, live.max_wait_ms, live.poll_s, live.publish_buses,
  live.publish_idcode, live.sources, live.validate_every_s, live.wait_ms, model.activation, model.batch_norm, model.depth,
  model.dropout, model.family, model.width, name, noise.kind, noise.scale, pmus, power_flow.commitment, power_flow.max_failed_share,
  power_flow.reactive_limits, power_flow.switch_shunts, reading.date_order, reading.decimal, reading.encoding, reading.good_quality,
  reading.sheet, reading.time_base, reading.time_unit, reading.timezone, reading.value_column, scenarios.bandwidth, scenarios.events,
  scenarios.sampler, scenarios.test, scenarios.train, scenarios.validation, score.drift_margin, seed, snapshots.angle_pct,
  snapshots.fade_minutes, snapshots.magnitude_pct, switching, training.angle_weight, training.batch_size, training.device,
  training.epochs, training.learning_rate, training.patience, training.threads, training.weight_decay, tuning.space.activation,
  tuning.space.batch_norm, tuning.space.batch_size, tuning.space.depth, tuning.space.dropout, tuning.space.epochs, tuning.space.family,
  tuning.space.learning_rate, tuning.space.weight_decay, tuning.space.width, tuning.storage, tuning.trials, uncertainty.capacitors_share,
  uncertainty.dispatch_pct, uncertainty.enabled, uncertainty.impedances_pct, uncertainty.instruments_pct, uncertainty.set_points_pct,
  uncertainty.taps_pct, wandb.enabled, wandb.entity, wandb.mode, wandb.project, wandb.wait_s, zone_scaling, zones]
presets: [ieee118, ieee118-field, ieee118-operated, ieee118-paper, texas2000]
python:
  CheckError: null
  DenseError: null
  Estimator: null
  Estimator.as_read: [polar]
  Estimator.as_simulated: []
  Estimator.bad_data: null
  Estimator.calibration: null
  Estimator.corrections: null
  Estimator.derivations: null
  Estimator.ensemble: null
  Estimator.error_modes: null
  Estimator.estimate: [frames, '*bddc', '*anchor', '*topology', '*switching']
  Estimator.event_std: null
  Estimator.gains: null
  Estimator.is_derived: null
  Estimator.load: [folder]
  Estimator.network: null
  Estimator.ordinary_std: null
  Estimator.origin: null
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
  Estimator.without_missing: [polar]
  InputError: null
routes: [GET /, GET /case, GET /events, GET /flows, GET /health, GET /metrics, GET /network, GET /ready, GET /state, GET /stream,
  GET /trend, GET /violations, POST /breakers, POST /estimate, POST /snapshot]
