"""The places that alerts go to. A destination is known by its address, so its queue follows it through any renaming."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from email.utils import parseaddr

from streamd.config.connections import host_of
from streamd.config.patterns import glob
from streamd.config.settings import Settings
from streamd.config.sinks import (
    AlertmanagerSink,
    EmailSink,
    FileSink,
    MqttSink,
    PagerDutySink,
    Route,
    Sink,
    SnmpSink,
    Summarising,
    WebhookSink,
    WebSink,
)
from streamd.engine.records import Alert, digest
from streamd.notify.alertmanager import AlertmanagerSender
from streamd.notify.causes import DarkSite, Equipment
from streamd.notify.jsonl import FileSender
from streamd.notify.mqtt import MqttSender
from streamd.notify.pagerduty import PagerDutySender
from streamd.notify.sender import Identity, Sender
from streamd.notify.snmp import SnmpSender
from streamd.notify.summaries import Folding
from streamd.notify.webhook import WebhookSender


@dataclass(frozen=True)
class Destination:
    id: str
    login: str  # a digest of its address and login
    names: tuple[str, ...]  # several, where sinks differ only in their routes
    routes: tuple[Route, ...]  # none once it has left the settings
    sender: Sender
    folding: Folding

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def is_retired(self) -> bool:
        return not self.routes

    def retired(self) -> "Destination":
        return replace(self, routes=())

    def accepts(self, alert: Alert) -> bool:
        return any(_accepts(route, alert) for route in self.routes)


def _accepts(route: Route, alert: Alert) -> bool:
    facts = alert.labels | {"channel": alert.channel}
    return (
        (not route.severity or alert.severity in route.severity)
        and (not route.alert or alert.alert in route.alert)
        and all(
            name in facts and any(glob(pattern).fullmatch(facts[name]) for pattern in patterns)
            for name, patterns in route.labels.items()
        )
    )


def destinations(settings: Settings, identity: Identity, known: Mapping[str, str] | None = None) -> list[Destination]:
    """Builds every sender, and connects none. `known` has the ids under the last settings, by login."""
    found: dict[str, Destination] = {}
    built = [(name, sink, digest(sink.type, *at), sender) for name, sink, at, sender in _senders(settings, identity)]
    logins = [digest(address, _login_of(sink)) for _, sink, address, _ in built]
    ids = {login: place for login, place in (known or {}).items() if login in logins}
    for (name, sink, address, sender), login in zip(built, logins, strict=True):
        # A new login is a renewed one, unless the old is still in use: then two tenants are behind one address.
        place = ids.setdefault(login, login if address in ids.values() else address)
        if same := found.get(place):
            found[place] = replace(same, names=(*same.names, name), routes=(*same.routes, sink.only))
        else:
            found[place] = Destination(place, login, (name,), (sink.only,), sender, _folding_of(sink))
    return list(found.values())


def _folding_of(sink: Sink) -> Folding:
    if not (isinstance(sink, Summarising) and sink.summarise):
        return Folding()
    return Folding([DarkSite(), *[Equipment(sink.grouping)] * bool(sink.grouping)], sink.summary_wait)


def _login_of(sink: Sink) -> str:
    if isinstance(sink, SnmpSink):
        return digest(sink.username, sink.community.get_secret_value(), sink.oid, sink.version, sink.inform)
    if not isinstance(sink, WebSink):
        return ""
    return digest(sink.username, sink.token and sink.token.get_secret_value())


def _senders(settings: Settings, identity: Identity) -> Iterator[tuple[str, Sink, tuple[str, ...], Sender]]:
    """Every Alertmanager peer and every recipient of e-mail has its own, so one that is down delays no other."""
    for name, sink in settings.named_sinks.items():
        match sink:
            case AlertmanagerSink():
                hosts = [host_of(url) for url in sink.urls]
                for place, (host, url) in enumerate(zip(hosts, sink.urls, strict=True)):
                    peer = f"{host}#{place + 1}" if host in hosts[:place] else host
                    sender = AlertmanagerSender(url, sink, identity)
                    yield f"{name}@{peer}", sink, (sender.address,), sender
            case PagerDutySink():
                address = (sink.url.get_secret_value(), sink.routing_key.get_secret_value())
                yield name, sink, address, PagerDutySender(sink, identity)
            case WebhookSink():
                yield name, sink, (sink.url.get_secret_value(), sink.format), WebhookSender(sink, identity)
            case EmailSink():
                from streamd.notify.email import EmailSender  # its library would slow every start

                for mailbox in dict.fromkeys(parseaddr(recipient)[1] for recipient in sink.to):
                    yield (
                        f"{name}@{mailbox}",
                        sink,
                        (str(sink.relay), mailbox.casefold()),
                        EmailSender(sink, mailbox, identity),
                    )
            case SnmpSink():
                yield name, sink, (str(sink.manager),), SnmpSender(sink, identity, settings.state_dir)
            case MqttSink():
                yield name, sink, (sink.topic,), MqttSender(name, sink.topic, sink.timeout, identity)
            case FileSink():
                yield name, sink, (str(sink.path),), FileSender(sink.path, sink.timeout)
