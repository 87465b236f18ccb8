"""One small network in every format, written as each format's own tools write it."""

from quickcast_app.network.topology import Link

LINKS = (Link("010", "NO", 1e7), Link("NO", "Zürich", 1.5e9))
ZURICH = 47.37, 8.54  # where the format has coordinates

SAMPLES = {
    "wan.csv": "source,target,capacity\nZürich,NO,1.5G\nNO,010,10M\n",
    "wan.yaml": """\
version: 1
sites:
  Zürich: {latitude: 47.37, longitude: 8.54}
  NO:
  010:
links:
  - {source: Zürich, target: NO, capacity: 1.5G}
  - source: NO
    target: 010
    capacity: 10 Mbit/s
""",
    "wan.gml": """\
graph [
  Network "Ours"
  node [ id 0 label "Zürich" Latitude 47.37 Longitude 8.54 Internal 1 ]
  node [ id 1 label "NO" ]
  node [ id 2 label "010" ]
  edge [ source 0 target 1 LinkSpeed "1.5" LinkSpeedUnits "G" LinkSpeedRaw 1500000000.0 ]
  edge [ source 1 target 2 LinkSpeedRaw 10000000.0 ]
]
""",
    "wan.graphml": """\
<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="d0" for="node" attr.name="Latitude"/><key id="d1" for="node" attr.name="Longitude"/>
  <key id="d2" for="edge" attr.name="capacity"><default>1e7</default></key>
  <graph edgedefault="undirected">
    <node id="Zürich"><data key="d0">47.37</data><data key="d1">8.54</data></node>
    <node id="NO"/><node id="010"/>
    <edge source="Zürich" target="NO"><data key="d2">1500000000</data></edge>
    <edge source="NO" target="010"/>
  </graph>
</graphml>
""",
    "wan.json": """\
{"directed": false, "multigraph": false, "graph": {},
 "nodes": [{"id": 0, "name": "Zürich", "pos": [8.54, 47.37]}, {"id": "NO"}, {"id": "010"}],
 "links": [{"source": 0, "target": "NO", "capacity": 1.5e9},
           {"source": "NO", "target": "010", "capacity": "10M"}]}
""",
    "wan.txt": """\
?SNDlib native format; type: network; version: 1.0
NODES (
  Zürich ( 8.54 47.37 )
  NO
  010
)
LINKS (
  L1 ( Zürich NO ) 1500.00 0.00 0.00 0.00 ( 40000.00 9.00 )
  L2 ( NO 010 ) 10.00 0.00 0.00 0.00 ( )
)
""",
    "wan.xml": """\
<network xmlns="http://sndlib.zib.de/network" version="1.0"><networkStructure>
  <nodes coordinatesType="geographical">
    <node id="Zürich"><coordinates><x>8.54</x><y>47.37</y></coordinates></node>
    <node id="NO"/><node id="010"/>
  </nodes>
  <links>
    <link id="L1"><source>Zürich</source><target>NO</target>
      <preInstalledModule><capacity>1500.0</capacity></preInstalledModule></link>
    <link id="L2"><source>NO</source><target>010</target>
      <preInstalledModule><capacity>10.0</capacity></preInstalledModule></link>
  </links>
</networkStructure></network>
""",
    "wan.graph": """\
NODES 3
label x y
Zürich 8.54 47.37
NO 0.0 0.0
010 0.0 0.0

EDGES 4
label src dest weight bw delay
e0 0 1 1 1500000 0
e1 1 0 1 1500000 0
e2 1 2 1 10000 0
e3 2 1 1 10000 0
""",
}

SAVED_AS = {
    "utf-8": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": lambda text: text.replace("\n", "\r").encode(),
    "decomposed": lambda text: text.replace("ü", "u\u0308").encode(),
    "blank lines and stray spaces": lambda text: ("\n" + text.replace("\n", "  \n\n")).encode(),
    "pasted from a web page": lambda text: text.replace("  ", " \N{NO-BREAK SPACE}").encode(),
    "pasted from markdown": lambda text: f"```text\n{text}```\n".encode(),
}
