"""The nodes and sites of the model test's cluster."""

SITES = ("north", "south", "west")
NODES = [f"node-{number}" for number in range(1, 8)]


def topology(order):
    """Reads cost so much that the cost bucket keeps a copy at each site."""
    fields = "max_shards: 1, storage_cost: 4, reads: 3, needs: [{shards: 2, within: 30ms}]"
    nodes = [f"  {name}: {{domain: {SITES[index % 3]}, {fields}}}" for index, name in enumerate(order)]
    links = [f"  - {{from: {SITES[index]}, to: {SITES[index + 1]}, delay: 5ms, cost: 5}}" for index in range(2)]
    return "\n".join(["nodes:", *nodes, "links:", *links, ""])
