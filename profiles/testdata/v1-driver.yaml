# Version 1 of the format, with the optional keys of a driver. Every later release must read it.
version: 1
name: sample
source: made up
cost_ms: {add: 1, delete: 2, move: 0.5}
driver: group-holes
variant: {hole: last, moves_equal: true}
assumed: [driver]
