"""SNMP traps and informs, as deploy/snmp/STREAMD-MIB.txt describes them. pysnmp is imported only when one is sent."""

import asyncio
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from streamd.config.errors import printable
from streamd.config.moments import rfc3339
from streamd.config.mqtt_client import explain_failure
from streamd.config.rules import SEVERITIES
from streamd.config.sinks import SnmpSink
from streamd.engine.records import Alert
from streamd.notify.sender import Identity, Sender, Unavailable
from streamd.notify.snmp_engine import clock_in

# Below the root: the notifications under 0, and their objects under 1.
RAISED, CLEARED, HEARTBEAT = 1, 2, 3
KEY, ID, CHANNEL, KIND, SEVERITY, SUMMARY, TIME, SITE, EQUIPMENT, INSTANCE, FIRING = range(1, 12)
_UP_TIME, _TRAP_OID = "1.3.6.1.2.1.1.3.0", "1.3.6.1.6.3.1.1.4.1.0"
_RESOLVED_FOR = 1.0  # seconds, so that a burst looks the name up once
_LONGEST_TEXT, _LONGEST_SUMMARY, _LONGEST_LABEL = 255, 480, 64  # bytes, so that a notification fits one Ethernet frame
_BETWEEN_TRAPS = 0.005  # a burst would overflow the manager's socket
_FRAMEWORK = "__SNMP-FRAMEWORK-MIB"
_AUTHENTICATIONS = {
    "MD5": "HMAC96_MD5", "SHA": "HMAC96_SHA", "SHA-224": "HMAC128_SHA224",
    "SHA-256": "HMAC192_SHA256", "SHA-384": "HMAC256_SHA384", "SHA-512": "HMAC384_SHA512",
}  # fmt: skip
_PRIVACIES = {"AES": "CFB128_AES", "AES-192": "CFB192_AES_BLUMENTHAL", "AES-256": "CFB256_AES_BLUMENTHAL"}


class SnmpSender(Sender):
    merges_repeats = True

    def __init__(self, settings: SnmpSink, identity: Identity, state_dir: Path) -> None:
        self._settings, self._identity, self.refresh_every = settings, identity, settings.resend_every
        self._engine: Any = None
        self._target: Any = None
        self._clock = clock_in(state_dir) if settings.version == "3" else None
        self._failures: list[Exception] = []  # of the socket, which pysnmp keeps to itself
        self._transports: list[Any] = []
        self._started, self._resolved = time.monotonic(), 0.0
        if not settings.inform:
            self.success = "sent and cleared; a trap is not confirmed, so look at the manager"
        if self._clock:
            self.note = f"engine id 0x{settings.engine_id or f'{self._clock.id}, kept in {self._clock.path}'}"

    async def send(self, alerts: Sequence[Alert]) -> None:
        for alert in alerts:
            texts = {KEY: alert.key, ID: alert.id, CHANNEL: alert.channel, KIND: alert.alert, TIME: rfc3339(alert.time)}
            objects: dict[int, bytes | int] = {place: _clipped(text, _LONGEST_TEXT) for place, text in texts.items()}
            for place, label in ((SITE, "site"), (EQUIPMENT, "equipment")):
                objects[place] = _clipped(alert.labels.get(label, ""), _LONGEST_LABEL)
            objects[SEVERITY], objects[SUMMARY] = (
                1 + SEVERITIES.index(alert.severity),
                _clipped(alert.summary, _LONGEST_SUMMARY),
            )
            await self._notify(RAISED if alert.firing else CLEARED, objects | {INSTANCE: self._instance})

    async def refresh(self, shown: Sequence[Alert], healthy: bool) -> None:
        await self.send(shown)
        if healthy:
            await self._notify(
                HEARTBEAT, {TIME: rfc3339(time.time()).encode(), INSTANCE: self._instance, FIRING: len(shown)}
            )

    @property
    def _instance(self) -> bytes:
        return _clipped(self._identity.client_id, _LONGEST_LABEL)

    async def _notify(self, notification: int, objects: dict[int, bytes | int]) -> None:
        settings, root = self._settings, self._settings.oid
        if self._engine is None:
            self._engine = await asyncio.to_thread(self._new_engine)
        from pysnmp.error import PySnmpError
        from pysnmp.hlapi.v3arch import asyncio as snmp
        from pysnmp.proto.rfc1902 import Integer32, ObjectIdentifier, OctetString, TimeTicks

        bindings = [
            (ObjectIdentifier(_UP_TIME), TimeTicks(int(100 * (time.monotonic() - self._started)) % 2**32)),
            (ObjectIdentifier(_TRAP_OID), ObjectIdentifier(f"{root}.0.{notification}")),
        ] + [
            (
                ObjectIdentifier(f"{root}.1.{place}.0"),
                OctetString(value) if isinstance(value, bytes) else Integer32(value),
            )
            for place, value in sorted(objects.items())
        ]
        try:
            async with asyncio.timeout(3 * settings.timeout):
                if time.monotonic() > self._resolved + _RESOLVED_FOR or self._target is None:
                    self._target = None
                    self._target, self._resolved = await self._new_target(snmp), time.monotonic()
                self._set_engine_time()
                problem, status, *_ = await snmp.send_notification(
                    *(self._engine, self._credentials(snmp), self._target, snmp.ContextData()),
                    *("inform" if settings.inform else "trap", *bindings),
                    lookupMib=False,
                )
                await asyncio.sleep(_BETWEEN_TRAPS)
                while any(each.transport is None for each in self._transports):  # the first waits for its socket
                    await asyncio.sleep(_BETWEEN_TRAPS)
        except (PySnmpError, OSError) as error:
            problem, status = "cannot resolve its name" if self._target is None else type(error).__name__, 0
        if self._failures:
            cause = explain_failure(self._failures[0])
            await self.close()
            raise Unavailable(f"cannot send to the manager at {settings.manager}: {cause}")
        if problem or status:
            await self.close()  # the manager may have restarted as another engine, or moved
            logins = "the community" if settings.version == "2c" else "the username, the passwords and their methods"
            hint = f"; check that it runs, and {logins}" * settings.inform
            cause = printable(str(problem or status))
            raise Unavailable(f"the manager at {settings.manager} took no notification: {cause}{hint}")

    async def _new_target(self, snmp: Any) -> Any:
        manager, failures, transports = self._settings.manager, self._failures, self._transports
        kind = snmp.Udp6TransportTarget if ":" in manager.host else snmp.UdpTransportTarget
        target = await kind.create(manager[:2], timeout=self._settings.timeout / 2, retries=1)
        opening = target.open_client_mode

        def open_watched() -> Any:
            transports.append(transport := opening())
            transport.error_received = failures.append
            return transport

        target.open_client_mode = open_watched
        return target

    def _set_engine_time(self) -> None:
        """pysnmp's own follows the wall clock."""
        from pysnmp.proto.rfc1902 import Integer32

        if self._clock:
            objects = self._engine.get_mib_builder().import_symbols(_FRAMEWORK, "snmpEngineBoots", "snmpEngineTime")
            for each, value in zip(
                objects, self._clock.boots_and_time(is_shared=bool(self._settings.engine_id)), strict=True
            ):
                each.syntax = Integer32(value)

    def _new_engine(self) -> Any:
        """Given an id, pysnmp would count the boots itself, in the temporary folder. So the id is set afterwards."""
        from pysnmp.hlapi.v3arch.asyncio import SnmpEngine

        engine = SnmpEngine()
        if self._clock:
            (own_id,) = engine.get_mib_builder().import_symbols(_FRAMEWORK, "snmpEngineID")
            engine.snmpEngineID = own_id.syntax = own_id.syntax.clone(
                bytes.fromhex(self._settings.engine_id or self._clock.id)
            )
        return engine

    def _credentials(self, snmp: Any) -> Any:
        settings = self._settings
        if settings.version == "2c":
            return snmp.CommunityData("streamd", settings.community.get_secret_value().encode())
        secrets = (each and each.get_secret_value().encode() for each in (settings.password, settings.privacy_password))
        authentication = getattr(snmp, f"USM_AUTH_{_AUTHENTICATIONS[settings.authentication]}")
        privacy = getattr(snmp, f"USM_PRIV_{_PRIVACIES[settings.privacy]}") if settings.privacy_password else None
        return snmp.UsmUserData(
            (settings.username or "").encode(), *secrets, authProtocol=authentication, privProtocol=privacy
        )

    async def close(self) -> None:
        engine, self._engine, self._target = self._engine, None, None
        self._failures, self._transports = [], []
        if engine and engine.transport_dispatcher:
            engine.close_dispatcher()


def _clipped(text: str, most: int) -> bytes:
    """On one line, and never cut within a character."""
    return printable(text, 2 * most).encode(errors="replace")[:most].decode(errors="ignore").encode()
