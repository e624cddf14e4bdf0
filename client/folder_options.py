"""The options that a recursive put and a recursive get share."""

from dataclasses import dataclass

from ..protocol.errors import BadRequest


@dataclass(frozen=True, slots=True)
class FolderOptions:
    sync: bool = False  # Transfer only what differs.
    delete: bool = False  # Then delete from the destination what the source lacks.
    dry_run: bool = False  # Change nothing, and report what would be done.
    resume: bool = False  # Keep the progress of a transfer that is interrupted, and go on from what was kept.

    def __post_init__(self) -> None:
        if self.delete and not self.sync:
            raise BadRequest("Deleting what the source lacks is part of a sync. Pass --sync too.")
