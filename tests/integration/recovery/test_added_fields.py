"""A release that adds fields with defaults to the stored records finds the data of an earlier one intact."""

import json

from integration.recovery import history, variant
from support.harness import Cluster

ADDED = '    added: str = "by a later release"\n'
LAST_FIELDS = {
    "protocol/formats/records.py": [
        "    size: Size  # in plain bytes\n",
        "from a stripe's packets, row by row\n",
        "    metadata: dict[str, str]  # the user's own\n",
    ],
    "protocol/formats/registry.py": ["assigned to one of these\n", '"forgotten"] = "active"\n'],
    "coordinator/model/layout.py": ["# never empty\n", "the segments' scheme from it\n"],
}


def test_shards_and_layouts_stay_sound(tmp_path):
    edits = [(file, line, line + ADDED) for file, lines in LAST_FIELDS.items() for line in lines]
    environment = variant.environment_with(tmp_path / "later", *edits)
    history.unpack_archive(history.ARCHIVES[-1], tmp_path / "home")
    cluster = Cluster(tmp_path / "home")

    def run(*arguments, **options):
        return json.loads(cluster.cli(*arguments, "--json", env=environment, **options).stdout)

    def query(sql):
        return history.query(history.catalog_file(cluster), sql)

    try:
        run("cluster", "up")
        assert run("scrub", code=None)["damaged"] == []

        run("rm", "default/two stripes")
        counted = query("SELECT id, segments FROM layouts ORDER BY id")
        assert counted == query("SELECT layout, count(*) FROM segments GROUP BY layout ORDER BY layout")

        assert run("catalog", "rebuild")["damaged_shards"] == 0
    finally:
        cluster.kill(*cluster.local.names())
    assert not cluster.tracebacks()
