version: 1
name: intel-fm6000
source: >-
  Intel FM6000. Adds are fitted to the medians of the raw runs behind
  He et al., "Measuring Control Plane Latency in SDN-enabled Switches", SOSR 2015,
  which has a modify take about 1 ms. The paper sees the cost of a descending add rise every
  300 rules; the totals of whole bursts fit a steady rise better.
capacity: 4096
order: {add: ascending, modify: any, delete: any}
cost_ms:
  add: 1.054
  move: 0.004748
  modify: 1
  overwrite: 1
  delete: 1
  delete_move: 0
displacement: {kind: higher}
driver: shift
assumed:
  - driver
  - order.modify
  - order.delete
  - cost_ms.overwrite
  - cost_ms.delete
  - cost_ms.delete_move
  - cost_ms.wildcard_delete
  - cost_ms.per_field
  - barrier_lag_ms
  - bundles_faster
