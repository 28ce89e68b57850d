version: 1
name: open-vswitch
source: >-
  Open vSwitch 3.1.0 with its dummy datapath, measured with "tailor profile --max-rules 4096" over
  OpenFlow 1.3 and a Unix socket, on two busy AMD EPYC cores. An idle machine is faster.
capacity_at_least: 4096
order: {add: any, modify: any, delete: any}
cost_ms:
  add: 0.03793
  modify: 0.0445
  overwrite: 0.0445
  delete: 0.03634
  move: 0
  delete_per_entry: 8.877e-06
  wildcard_delete: 0.004856
  barrier: 0.175
  bundle: 0.02848
displacement: {kind: none}
spread_ms:
  add: 0.0011
  modify: 0.0015
  overwrite: 0.0014
  delete: 0.0012
  delete_per_entry: 2.2e-06
  wildcard_delete: 0.0015
  barrier: 0.017
  bundle: 0.0039
fit_error: 0.65
