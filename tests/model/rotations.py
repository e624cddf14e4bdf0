"""Changes of secrets. One is only begun here, and then runs on under whatever faults follow."""

from contextlib import suppress

from faults.raw_http import send
from planaria.client import Unavailable
from planaria.protocol.ids import new_id
from planaria.protocol.messages.route import Empty
from planaria.protocol.messages.secrets_api import CHANGE_SECRETS, SHOW_SECRETS, ChangeSecrets
from planaria.protocol.security import tokens
from support.harness import until

_CHOICES = (("cluster-key", "broker"), ("nodes",), ("cluster-key",), ("nodes", "broker"), ("metrics",))


class Rotations:
    def __init__(self, injector):
        self.begun = 0
        self._injector = injector
        self._cluster = injector.cluster
        self._first = self._keyring().settled

    def rotate_secrets(self):
        """The first changes them all."""
        if self._injector.coordinator_is_away():
            return None
        names = self._injector.rng.choice(_CHOICES) if self.begun else _CHOICES[0]
        with suppress(Unavailable):
            self._cluster.call(CHANGE_SECRETS, ChangeSecrets(new_id(), names))
            self.begun += 1
            return ", ".join(names)
        return None

    def tend(self):
        """Do what falls to the operator, and return the state of the secrets. Every daemon must be running."""
        status = self._injector.retry(self._cluster.call, SHOW_SECRETS, Empty())
        if status.waiting_brokers:
            self._cluster.local.update_broker()
        return status

    def finish(self):
        """Every change ends, every daemon has followed it, and the first secrets open nothing."""

        def has_ended():
            status = self.tend()
            return not status.is_changing and {daemon.state for daemon in status.daemons} == {"current"}

        if not self.begun:
            return
        try:
            until(has_ended, seconds=120)
        except AssertionError:
            raise AssertionError(f"a change of secrets did not end: {self.tend()}") from None
        status = self._cluster.status()
        for token in (self._first.node_token, tokens.token_of(self._first.cluster_key, tokens.ADMIN)):
            assert send(status.coordinator, "POST", "/v1/roster", token, b"\x90")[0] == 403
        for signer, code in ((tokens.Signer(self._first.node_token), 403), (self._signer(), 200)):
            for node in status.nodes:
                grant = signer.grant("manage", self._cluster.data_dir(node.name).identity().identity, 0, 2**33)
                assert send(node.url, "POST", "/v1/probe", grant, b"\x90")[0] == code, node.name

    def _keyring(self):
        home = self._cluster.local.home
        return home.keyring(home.load())

    def _signer(self):
        return tokens.Signer(self._keyring().in_use.node_token)
