"""The traffic of rounds beside Reed-Solomon's, in words."""

from ...runtime.text import format_size


def between_sites_text(cross_site_bytes: int, rs_cross_site_bytes: int) -> str:
    crossed = format_size(cross_site_bytes) if cross_site_bytes else "nothing"
    reed_solomon = format_size(rs_cross_site_bytes) if rs_cross_site_bytes else "nothing"
    return f"{crossed} crossed between sites; Reed-Solomon with the nearest shards would have sent {reed_solomon}"


def all_links_text(published_bytes: int, delivered_bytes: int) -> str:
    """With sites this has no peer, since a round spends traffic within sites to save it between them."""
    return (
        f"Within and between sites, nodes published {format_size(published_bytes)}, "
        f"and brokers delivered {format_size(delivered_bytes)}"
    )
