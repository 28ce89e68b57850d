version: 1
name: open-vswitch
source: >-
  Open vSwitch 3.1.0 with its dummy datapath, measured with "tailor profile --max-rules 4096" over
  OpenFlow 1.3 and a Unix socket, on two AMD EPYC cores.
capacity_at_least: 4096
order: {add: any, modify: any, delete: any}
cost_ms:
  add: 0.01012
  modify: 0.01018
  overwrite: 0.01018
  delete: 0.009653
  move: 0
  modify_per_entry: 1.606e-06
  overwrite_per_entry: 1.8e-06
  delete_per_entry: 1.553e-06
  wildcard_delete: 0.004358
  barrier: 0.1688
  bundle: 0.009292
displacement: {kind: none}
spread_ms:
  add: 0.00011
  modify: 0.00013
  overwrite: 0.00013
  delete: 9.9e-05
  wildcard_delete: 0.0016
  barrier: 0.015
  bundle: 0.00046
fit_error: 0.18
