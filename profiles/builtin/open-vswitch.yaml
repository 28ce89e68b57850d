version: 1
name: open-vswitch
source: Open vSwitch keeps its tables in software, where no entry is displaced.
order: {add: any, modify: any, delete: any}
cost_ms: {add: 0.02, modify: 0.02, overwrite: 0.02, delete: 0.02, move: 0}
assumed: [cost_ms.add, cost_ms.modify, cost_ms.overwrite, cost_ms.delete]
