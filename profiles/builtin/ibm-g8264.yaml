version: 1
name: ibm-g8264
source: >-
  IBM G8264, from the times per rule in
  He et al., "Measuring Control Plane Latency in SDN-enabled Switches", SOSR 2015:
  1.1 ms at one priority or descending, 10.14 and 18.63 ms in ascending bursts of 100 and 200,
  and 18.77 and 37.13 ms for a modify among 100 and 200 rules.
capacity: 750
order: {add: descending, modify: any, delete: any}
cost_ms:
  add: 1.1
  move: 0.179
  modify: 0.594
  modify_per_entry: 0.1836
  overwrite: 0.594
  overwrite_per_entry: 0.1836
  delete: 0.594
  delete_per_entry: 0.1836
  delete_move: 0
displacement: {kind: lower}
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
