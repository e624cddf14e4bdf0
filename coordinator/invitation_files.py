"""Notes the join tokens that were issued on this machine, without their secrets. Everything here blocks.

`init` and `coordinator invite` need no running coordinator, so they leave a file, which the coordinator copies to the
catalog. The file stays until its token has expired.
"""

import time
from contextlib import suppress

from ..protocol.errors import Damaged
from ..protocol.formats.envelope import pack, unpack
from ..protocol.ids import new_id
from ..protocol.messages.join_api import Daemon, Invitation, describe_invitation, invitation
from ..runtime.durable import write_file
from ..runtime.secret_files import SecretFiles


def issue(files: SecretFiles | None, invitation_key: str, role: Daemon, expires: float) -> str:
    """Returns the token's credential."""
    credential = invitation(invitation_key, role, expires, nonce=new_id()[:8])
    if files:
        issued = describe_invitation(invitation_key, credential, issued=time.time())
        write_file(files.invitations_dir / issued.id, pack(issued))
    return credential


def read_unexpired(files: SecretFiles | None, now: float) -> list[Invitation]:
    """Also removes the others."""
    found = []
    for path in files.invitations_dir.glob("[!.]*") if files else ():
        with suppress(OSError, Damaged):
            issued = unpack(path.read_bytes(), Invitation)
            if issued.expires < now:
                path.unlink()
            else:
                found.append(issued)
    return found
