version: 1
name: broadcom-956846k-of10
source: >-
  Broadcom 956846K with OpenFlow 1.0 firmware. Adds are fitted to the medians of the raw runs behind
  He et al., "Measuring Control Plane Latency in SDN-enabled Switches", SOSR 2015.
  The paper has a modify take over 30 ms among 100 rules and twice that among 200.
capacity: 896
order: {add: descending, modify: any, delete: any}
cost_ms:
  add: 2.352
  add_per_entry: 0.002874
  move: 0.1463
  modify: 0
  modify_per_entry: 0.3
  overwrite: 0
  overwrite_per_entry: 0.3
  delete: 0
  delete_per_entry: 0.3
  delete_move: 0
displacement: {kind: both, higher_weight: 0.645}
driver: holes
variant: {hole: last}
assumed:
  - driver
  - variant
  - order.modify
  - order.delete
  - cost_ms.overwrite
  - cost_ms.overwrite_per_entry
  - cost_ms.delete
  - cost_ms.delete_per_entry
  - cost_ms.delete_move
  - cost_ms.wildcard_delete
  - cost_ms.per_field
  - barrier_lag_ms
  - bundles_faster
