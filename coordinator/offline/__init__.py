"""Offline reads: answering lookups and listings from the nodes that are within reach, while the catalog is not.

Invariants:
- Nothing here changes a node or the catalog. Nodes are only asked, and clients are given only grants to read.
- Each request first learns from every reachable node what it knows of the registry, so a revoked key or a bucket that
  no longer allows offline reads is refused if any of them has heard.
- Of a key's commit records, only the latest is used, and only if no reachable node has a tombstone that covers it.
- A request fails if a node is reachable and yet cannot be asked. Only a node whose disk fails is left out. One that
  refuses the probe's grant counts as unreachable, as it does for the failure detector.
"""
