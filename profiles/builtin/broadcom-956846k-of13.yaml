version: 1
name: broadcom-956846k-of13
source: >-
  Broadcom 956846K with OpenFlow 1.3 firmware, from the times per rule in
  He et al., "Measuring Control Plane Latency in SDN-enabled Switches", SOSR 2015:
  1.09 ms at one priority, 7.75 and 16.81 ms in ascending bursts of 100 and 200,
  about 1 ms descending, and about 2 ms for a modify.
capacity: 1792
order: {add: descending, modify: any, delete: any}
cost_ms:
  add: 1.09
  move: 0.146
  modify: 2
  overwrite: 2
  delete: 2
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
  - cost_ms.delete
  - cost_ms.delete_move
  - cost_ms.wildcard_delete
  - cost_ms.per_field
  - barrier_lag_ms
  - bundles_faster
