"""The nodes and sites of the model test's cluster."""

SITES = ("north", "south", "west")
NODES = [f"node-{number}" for number in range(1, 8)]

_SITE_SIZES = ((4, 2, 1), (3, 2, 2), (3, 3, 1))


def site_sizes(seed):
    """How many nodes each site has. Any three seeds in a row give all the layouts."""
    return _SITE_SIZES[seed % len(_SITE_SIZES)]


def topology(order, sizes):
    """Reads cost so much that the cost bucket keeps a copy at each site."""
    fields = "max_shards: 1, storage_cost: 4, reads: 3, needs: [{shards: 2, within: 30ms}]"
    sites = [site for site, size in zip(SITES, sizes, strict=True) for _ in range(size)]
    nodes = [f"  {name}: {{domain: {site}, {fields}}}" for name, site in zip(order, sites, strict=True)]
    links = [f"  - {{from: {SITES[index]}, to: {SITES[index + 1]}, delay: 5ms, cost: 5}}" for index in range(2)]
    return "\n".join(["nodes:", *nodes, "links:", *links, ""])
