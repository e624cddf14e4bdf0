"""A restore that is interrupted at any write leaves no coordinator half set up, and can be run again."""

import asyncio
import os
from itertools import count

from planaria.coordinator.settings import CoordinatorSettings
from planaria.deploy.provision import restore
from planaria.deploy.provision.backup import back_up_to_file
from planaria.deploy.provision.backup_file import decode_backup
from planaria.deploy.provision.init import create_cluster
from planaria.deploy.provision.restore_checks import Survey
from planaria.runtime.settings import load_settings


class PowerCut(BaseException):
    pass


def test_the_same_command_completes_it(tmp_path, monkeypatch):
    async def nobody_answers(*_, **__):
        return Survey({}, {})

    def settings_in(home):
        return load_settings(CoordinatorSettings, home / "coordinator.toml")

    monkeypatch.setattr(restore, "survey_cluster", nobody_answers)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    first = tmp_path / "first"
    create_cluster(first, ["localhost"], port=7400, broker_port=None, catalog=None)
    back_up_to_file(settings_in(first), first / "coordinator.toml", tmp_path / "backup")
    backup = decode_backup((tmp_path / "backup").read_bytes(), "it")
    replace = os.replace

    for renames in count():
        home = tmp_path / str(renames)

        def cut_short(*paths, left=iter(range(renames))):  # noqa: B008
            if next(left, None) is None:
                raise PowerCut
            replace(*paths)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", cut_short)
            try:
                asyncio.run(restore.restore(home, backup, None, restore.RestoreOptions()))
                break
            except PowerCut:
                assert not (home / "coordinator.toml").exists()
        assert asyncio.run(restore.restore(home, backup, None, restore.RestoreOptions())).needs_rebuild
        assert settings_in(home).cluster_key == settings_in(first).cluster_key
        assert {path.name for path in home.glob("[!.]*")} == {path.name for path in first.glob("[!.]*")} - {"secrets"}
    assert renames > 10
