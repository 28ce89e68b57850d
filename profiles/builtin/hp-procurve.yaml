version: 1
name: hp-procurve
source: >-
  HP ProCurve. Adds are fitted to the medians of the raw runs behind
  He et al., "Measuring Control Plane Latency in SDN-enabled Switches", SOSR 2015.
  Those have bursts of up to 512 rules, and give no capacity.
order: {add: any, modify: any, delete: any}
cost_ms:
  add: 0.878
  add_per_entry: 0.03399
  move: 0.01335
  modify: 0.878
  overwrite: 0.878
  delete: 0.878
  delete_move: 0
displacement: {kind: both, exponent: 3.06}
driver: shift
assumed:
  - driver
  - order.modify
  - order.delete
  - cost_ms.modify
  - cost_ms.overwrite
  - cost_ms.delete
  - cost_ms.delete_move
  - cost_ms.wildcard_delete
  - cost_ms.per_field
  - barrier_lag_ms
  - bundles_faster
