"""A connection to a broker that mends itself. paho-mqtt's thread runs it."""

import logging
import secrets
import ssl
import sys
import threading
import time
from collections.abc import Callable

from paho.mqtt.client import Client, ConnectFlags, DisconnectFlags
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from codedtrack.common.errors import InputError
from codedtrack.common.io.mqtt.address import PASSWORD, USERNAME, BrokerAccess, BrokerAddress
from codedtrack.common.roles.timers import Complaints

log = logging.getLogger(__name__)

QOS = 1
_KEEP_ALIVE = 10  # seconds; a broker that is silent for twice this is taken for dead
# Seconds for which the broker keeps the session of a client that it has lost, with the messages for it.
_SESSION = 300
_NAMED_SESSION = 3600
_UNSUPPORTED_VERSION = 0x84
_BAD_CREDENTIALS = (0x86, 0x87)


def _tls(address: BrokerAddress, access: BrokerAccess) -> ssl.SSLContext | None:
    if not address.uses_tls:
        if access.mqtt_ca or access.mqtt_certificate or access.mqtt_key:
            raise InputError(f"{address} is not encrypted, yet certificates are given. Write mqtts://")
        return None
    try:
        context = ssl.create_default_context(cafile=access.mqtt_ca)
    except OSError as error:
        raise InputError(f"--mqtt-ca {access.mqtt_ca}: {error.strerror}") from None
    if access.mqtt_key and not access.mqtt_certificate:
        raise InputError("--mqtt-key needs --mqtt-certificate")
    if access.mqtt_certificate:
        try:
            # With a password, OpenSSL never asks for one at the terminal.
            context.load_cert_chain(access.mqtt_certificate, access.mqtt_key, password="")
        except OSError as error:
            advice = "It and --mqtt-key must be PEM files, and the key must not be encrypted."
            raise InputError(
                f"--mqtt-certificate {access.mqtt_certificate}: {error.strerror}. {advice}"
            ) from None
    return context


class Connection:
    """Waits for a broker that is away. One that refuses this client from the start is an error."""

    def __init__(
        self, address: BrokerAddress, access: BrokerAccess, on_connect: Callable[[Client], None]
    ) -> None:
        """`on_connect` runs each time that the broker lets it in."""
        self._address = address
        self._credentials = access.credentials()
        self._tls = _tls(address, access)
        self._is_named = access.mqtt_client_id is not None
        self._name = access.mqtt_client_id or f"codedtrack{secrets.token_hex(6)}"
        self._on_connect = on_connect
        self._complaints = Complaints(log)
        self._error: str | None = None
        self._has_connected = False
        self._connected_at = 0.0
        self._was_refused = False
        self._is_closing = False
        self.is_up = threading.Event()
        self.client = self._new_client(MQTTProtocolVersion.MQTTv5)

    def open(self) -> None:
        self.client.loop_start()

    def _new_client(self, version: MQTTProtocolVersion) -> Client:
        is_v5 = version == MQTTProtocolVersion.MQTTv5
        # Version 3.1.1 would keep an unnamed client's session for ever.
        clean_session = None if is_v5 else not self._is_named
        client = Client(CallbackAPIVersion.VERSION2, self._name, clean_session, protocol=version)
        client.on_connect = self._connected
        client.on_connect_fail = self._failed
        client.on_disconnect = self._disconnected
        client.reconnect_delay_set(
            1, 1
        )  # A restarted broker may keep nothing until the subscription is back.
        if self._credentials:
            client.username_pw_set(*self._credentials)
        if self._tls:
            client.tls_set_context(self._tls)
        where = (self._address.host, self._address.port, _KEEP_ALIVE)
        if is_v5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _NAMED_SESSION if self._is_named else _SESSION
            client.connect_async(*where, clean_start=False, properties=properties)
        else:
            client.connect_async(*where)
        return client

    def refuse(self, cause: str) -> None:
        """End the command, at its next `check`."""
        self._error = f"{self._address}: {cause}"

    def check(self) -> None:
        if self._error is not None:
            raise InputError(self._error)

    def _trouble(self, cause: str, *, needs_the_user: bool = False) -> None:
        if needs_the_user and not self._has_connected:
            self.refuse(cause)
        else:
            self._complaints.warn("waiting", f"waiting for the broker at {self._address}: {cause}")

    def _connected(
        self, client: Client, _: object, flags: ConnectFlags, reason: ReasonCode, __: Properties | None
    ) -> None:
        self._was_refused = reason.is_failure
        if reason == _UNSUPPORTED_VERSION and client.protocol == MQTTProtocolVersion.MQTTv5:
            client.disconnect()
            self.client = self._new_client(MQTTProtocolVersion.MQTTv311)
            self.open()
        elif reason.value in _BAD_CREDENTIALS:
            advice = f"Check {USERNAME} and {PASSWORD}, or --mqtt-credentials."
            self._trouble(f"it refused the credentials ({reason}). {advice}", needs_the_user=True)
        elif reason.is_failure:
            self._trouble(f"it refused the connection ({reason})")
        else:
            log.info("connected to %s%s", self._address, " again" * self._has_connected)
            self._has_connected = True
            self._connected_at = time.monotonic()
            self._on_connect(client)
            self.is_up.set()

    def _failed(self, *_: object) -> None:
        error = sys.exception()  # paho calls this while it handles the error.
        if isinstance(error, ssl.SSLCertVerificationError):
            advice = "Check the host's name, and --mqtt-ca."
            self._trouble(
                f"its certificate is not trusted ({error.verify_message}). {advice}", needs_the_user=True
            )
        elif isinstance(error, ssl.SSLError | ConnectionResetError):
            self._trouble(f"the TLS handshake failed ({error.strerror}). Is this its port for mqtts://?")
        else:
            self._trouble(getattr(error, "strerror", None) or str(error))

    def _disconnected(
        self, client: Client, _: object, flags: DisconnectFlags, reason: ReasonCode, __: Properties | None
    ) -> None:
        if self._is_closing or self._was_refused or client is not self.client:
            return
        if self.is_up.is_set():
            self.is_up.clear()
            # Two clients of one name throw each other out as fast as they reconnect.
            has_twin = self._is_named and time.monotonic() - self._connected_at < 3.0
            doubt = "; does another process have this --mqtt-client-id?" if has_twin else ""
            self._complaints.warn("lost", f"lost the broker at {self._address}; reconnecting{doubt}")
        else:
            wanted = "--mqtt-certificate" if self._tls else "mqtts://"
            self._trouble(f"it closed the connection without an answer. Does it want {wanted}?")

    def close(self) -> None:
        self._is_closing = True
        self.client.disconnect()
        # The thread may be in the middle of connecting, which takes seconds to time out.
        stopper = threading.Thread(target=self.client.loop_stop, daemon=True)
        stopper.start()
        stopper.join(1.0)
