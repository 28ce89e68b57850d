version: 1
name: sample with tables
capacity: 900
driver: holes
variant: {hole: last}
cost_ms: {add: 2, overwrite: 3, move: 0.5, add_per_entry: 0.01}
assumed: [driver, cost_ms.add]
priorities: {min: 1, max: 4095}
tables:
  10: {capacity: 100}
  20:
    capacity: 0
    cost_ms: {move: 0, add_per_entry: 0}
  60:
    capacity: 1792
    driver: Groups
    cost_ms: {add: 1}
    displacement: {kind: higher}
