"""Builds a paho client from the `mqtt` settings, and words what goes wrong with them."""

import select
import socket
import ssl
from typing import Any, NamedTuple, TypeVar, cast

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from streamd.config.errors import printable
from streamd.config.settings import Mqtt
from streamd.config.websocket import WebSocket

Client = TypeVar("Client", bound=paho.Client)
_UNSUPPORTED_VERSION = 0x84
_WEB_SOCKETS = ("ws", "wss")
_BAD_LOGIN = (0x86, 0x87)


class Limits(NamedTuple):
    """What an MQTT 5 broker says of itself when it accepts a connection."""

    in_flight: int
    qos: int
    packet_bytes: int
    session_expiry: int | None  # if it overrules the client's
    has_subscription_ids: bool

    @classmethod
    def stated_in(cls, properties: Any) -> "Limits":
        return cls(
            getattr(properties, "ReceiveMaximum", 65535),
            getattr(properties, "MaximumQoS", 1),
            getattr(properties, "MaximumPacketSize", 1 << 28),
            getattr(properties, "SessionExpiryInterval", None),
            bool(getattr(properties, "SubscriptionIdentifierAvailable", True)),
        )


def new_client(
    kind: type[Client], settings: Mqtt, client_id: str, *, version5: bool, persistent: bool = False
) -> Client:
    address = settings.address
    client = kind(
        CallbackAPIVersion.VERSION2,
        client_id=client_id,
        protocol=paho.MQTTv5 if version5 else paho.MQTTv311,
        clean_session=None if version5 else not persistent,
        reconnect_on_failure=False,
        transport="websockets" if address.scheme in _WEB_SOCKETS else "tcp",
    )
    if address.scheme in _WEB_SOCKETS:
        client.ws_set_options(address.path or "/mqtt")
        _use_own_frames(client)
    password = settings.password or address.password
    if username := settings.username or address.username:
        client.username_pw_set(username, password.get_secret_value() if password else None)
    if address.encrypted:
        client.tls_set_context(settings.tls.context)
    return client


def _use_own_frames(client: Any) -> None:
    shake_hands = client._create_socket
    client._create_socket = lambda: WebSocket(shake_hands()._socket, client.user_data_set)


def websocket_refusal(client: paho.Client) -> str:
    """Why the server has closed the WebSocket, if it gave a fault as the reason."""
    return printable(client.user_data_get() or "")


def socket_under(client: paho.Client) -> socket.socket | None:
    """The connection's own, which paho wraps for WebSockets."""
    stream = client.socket()
    return cast(socket.socket | None, getattr(stream, "_socket", stream))


def has_decrypted(client: paho.Client) -> bool:
    """Whether TLS holds bytes that waiting on the socket would not reveal."""
    return isinstance(stream := socket_under(client), ssl.SSLSocket) and stream.pending() > 0


def wait_for_socket(client: paho.Client, seconds: float) -> None:
    """paho's own loop uses `select`, which fails on a descriptor above 1,023."""
    stream = client.socket()
    if stream and not has_decrypted(client):
        waiting = select.poll()
        waiting.register(stream, select.POLLIN | (select.POLLOUT if client.want_write() else 0))
        waiting.poll(1000 * seconds)


def obey_keepalive(client: paho.Client, properties: Any) -> None:
    """paho does so by itself only from 2.2."""
    client._keepalive = getattr(properties, "ServerKeepAlive", client.keepalive)


def refuses_version(reason: ReasonCode) -> bool:
    return bool(reason.value == _UNSUPPORTED_VERSION)


def explain_refusal(settings: Mqtt, reason: ReasonCode) -> str:
    if reason.value not in _BAD_LOGIN:
        return f"the broker at {settings.address} refused the connection: {reason}"
    user = settings.username or settings.address.username
    who = f"as {printable(user)}" if user else "without a username"
    return f"the broker at {settings.address} refused the login {who} ({reason}); check mqtt.username and the password"


def explain_failure(error: BaseException) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); check tls.ca_file"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}); check the port and the client certificate"
    if isinstance(error, paho.WebsocketConnectionError):
        return "it does not speak WebSockets there; check the port and the path"
    return printable(getattr(error, "strerror", None) or str(error) or type(error).__name__)
