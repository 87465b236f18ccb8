# Google's B4. The coordinates are illustrative; see README.md.
version: 1
default_capacity: 10 Gbit/s
sites:
  dc1: {latitude: 37, longitude: 140}
  dc2: {latitude: 24, longitude: 121}
  dc3: {latitude: 47, longitude: -121}
  dc4: {latitude: 46, longitude: -100}
  dc5: {latitude: 34, longitude: -118}
  dc6: {latitude: 31, longitude: -99}
  dc7: {latitude: 44, longitude: -77}
  dc8: {latitude: 33, longitude: -82}
  dc9: {latitude: 48, longitude: 3}
  dc10: {latitude: 40, longitude: -5}
  dc11: {latitude: 53, longitude: -7}
  dc12: {latitude: 51, longitude: 20}
links:
  - {source: dc1, target: dc2}
  - {source: dc1, target: dc3}
  - {source: dc2, target: dc5}
  - {source: dc3, target: dc4}
  - {source: dc3, target: dc6}
  - {source: dc4, target: dc5}
  - {source: dc4, target: dc7}
  - {source: dc4, target: dc8}
  - {source: dc5, target: dc6}
  - {source: dc6, target: dc7}
  - {source: dc6, target: dc8}
  - {source: dc7, target: dc8}
  - {source: dc7, target: dc11}
  - {source: dc8, target: dc10}
  - {source: dc9, target: dc10}
  - {source: dc9, target: dc11}
  - {source: dc10, target: dc11}
  - {source: dc10, target: dc12}
  - {source: dc11, target: dc12}
