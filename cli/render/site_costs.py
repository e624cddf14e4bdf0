"""What losses would cost between sites, as `plan spread` and `bucket show` print it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

from ...codec.code import Code
from ...codec.site_losses import LossCost, loss_costs
from .output import print_table, say


def site_costs(code: Code, groups: Iterable[Iterable[str]], site_by_node: Mapping[str, str]) -> list[LossCost]:
    """Each group names the node of each of its shards. The list is empty if no group spans sites."""
    counts = [Counter(site_by_node.get(name, "") for name in group) for group in groups]
    if not any(len(sites.keys() - {""}) > 1 for sites in counts):  # Nodes in no domain do not make a second site.
        return []
    return loss_costs(code, (list(sites.values()) for sites in counts))


def site_costs_json(costs: Sequence[LossCost]) -> list[dict[str, object]]:
    return [
        {name: float(value) if isinstance(value, Fraction) else value for name, value in cost._asdict().items()}
        for cost in costs
    ]


def print_site_costs(costs: Sequence[LossCost]) -> None:
    if not costs:
        return
    print()
    say("Sent between sites for a repair, as a share of the data, with each newcomer on its lost shard's site:")
    print_table(["LOSS OF", ">AT MOST", ">REED-SOLOMON, NEAREST SHARDS"], map(_row, costs))


def _row(cost: LossCost) -> list[str]:
    if cost.worst is None or cost.reed_solomon_least is None or cost.reed_solomon_worst is None:
        return [cost.loss, "can be fatal", ""]
    reed_solomon = dict.fromkeys(map(_share_text, (cost.reed_solomon_least, cost.reed_solomon_worst)))
    return [cost.loss, _share_text(cost.worst), " to ".join(reed_solomon)]


def _share_text(share: Fraction) -> str:
    return f"{float(share):.3g}"
