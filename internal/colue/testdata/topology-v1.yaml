version: 1
switches:
  west: {capacity: 4, ports: {core: 7}}
  core: {capacity: 4}
  east: {capacity: 4}
paths:
  - {via: [west, core, east], match: "ip,nw_dst=10.0.0.0/8"}
  - {via: [east, core, west]}
