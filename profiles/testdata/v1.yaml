# Version 1 of the format, with every key. Every later release must read it.
version: 1
name: sample
source: made up
capacity: 900
capacity_at_least: 800
order: {add: descending, modify: any, delete: ascending}
cost_ms:
  add: 1
  modify: 2
  overwrite: 3
  delete: 4
  move: 0.5
  per_field: 0.25
  modify_move: 0.1
  overwrite_move: 0.2
  delete_move: 0.3
  add_per_entry: 0.01
  modify_per_entry: 0.02
  overwrite_per_entry: 0.03
  delete_per_entry: 0.04
  wildcard_delete: 5
  barrier: 6
  bundle: 7
displacement: {kind: both, higher_weight: 0.5, exponent: 2, step: 100}
barrier_lag_ms: 8
bundles_faster: true
assumed: [cost_ms.delete]
spread_ms: {add: 0.05}
fit_error: 0.02
