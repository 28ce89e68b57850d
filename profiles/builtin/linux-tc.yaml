version: 1
name: linux-tc
source: >-
  Assumed, not measured. The driver is of the kind of Mellanox Spectrum's. Software gains from few
  priorities too, since the kernel tries them one by one. The costs are only of the right size.
order: {add: descending, modify: any, delete: ascending}
cost_ms: {add: 0.02, modify: 0.02, overwrite: 0.02, delete: 0.02, move: 0.001}
displacement: {kind: lower}
driver: groups
assumed: [driver]
