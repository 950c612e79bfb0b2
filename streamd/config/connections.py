"""Settings that every network connection shares: addresses, secrets and TLS."""

import contextlib
import functools
import os
import re
import ssl
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator, BeforeValidator, SecretStr, ValidationInfo, model_validator

from streamd.config.folders import with_variables
from streamd.config.section import Section

_LONGEST_SECRET = 65_536
DIRECT = "direct"  # in place of a proxy
# Each with its usual port, and whether it is encrypted. The first is for an address that names none.
Schemes = Mapping[str, tuple[int, bool]]
BROKER_SCHEMES: Schemes = {
    "mqtt": (1883, False),
    "mqtts": (8883, True),
    "ws": (80, False),
    "wss": (443, True),
    "tcp": (1883, False),
    "ssl": (8883, True),
}
MAIL_SCHEMES: Schemes = {"smtp": (25, False), "smtps": (465, True)}
SNMP_SCHEMES: Schemes = {"udp": (162, False)}


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    try:
        return Path((info.context or {}).get("folder", "")) / path.expanduser()
    except RuntimeError:
        raise ValueError(f"{path.parts[0]} names no user's home folder; for your own, start with ~/") from None


def _not_blank(written: Any) -> Any:
    if written is None:
        raise ValueError("is blank; give it a value, or remove the key")
    return written


def _read_secret(written: Any, info: ValidationInfo) -> Any:
    _not_blank(written)
    if not isinstance(written, dict) or not (info.context or {}).get("secrets", True):
        return written if isinstance(written, SecretStr) else str(written)
    if list(written) == ["env"]:
        if not (value := os.environ.get(str(written["env"]))):
            raise ValueError(f"the environment variable {written['env']} is not set")
        return value
    if list(written) != ["file"]:
        raise ValueError("write a secret as {file: PATH} or {env: NAME}")
    path = _beside_the_file(
        Path(with_variables(str(written["file"]), (info.context or {}).get("folder", Path()))), info
    )
    try:
        with path.open(encoding="utf-8-sig") as file:
            value = file.read(_LONGEST_SECRET).strip("\r\n")
    except (OSError, UnicodeError) as error:
        raise ValueError(f"cannot read {path}: {getattr(error, 'strerror', 'it is not UTF-8 text')}") from None
    if not value:
        raise ValueError(f"{path} is empty")
    return value


def _check_web_address(address: SecretStr) -> SecretStr:
    try:
        parts = urlsplit(address.get_secret_value())
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid:
        raise ValueError("must be an address that starts with http:// or https://")
    return address


def check_proxy(address: SecretStr) -> SecretStr:
    """A path is refused, since it is mostly the rest of a password with a / or # in it."""
    with contextlib.suppress(ValueError):
        if address.get_secret_value() == DIRECT:
            return address
        if not "".join(urlsplit(_check_web_address(address).get_secret_value())[2:]).strip("/"):
            return address
    raise ValueError(
        "must look like http://HOST:PORT or http://USER:PASSWORD@HOST:PORT, with a password percent-encoded"
    )


def _check_one_line(secret: SecretStr) -> SecretStr:
    if not secret.get_secret_value().isprintable() or not secret.get_secret_value():
        raise ValueError("must be one line of text")
    return secret


LocalPath = Annotated[Path, AfterValidator(_beside_the_file)]
Secret = Annotated[SecretStr, BeforeValidator(_read_secret), AfterValidator(_check_one_line)]
# A webhook's address often is its password, so every address is kept as a secret.
WebAddress = Annotated[Secret, AfterValidator(_check_web_address)]
# Left out they mean "none". Left blank, as by a template that went wrong, they must not.
OptionalSecret = Annotated[Secret | None, BeforeValidator(_not_blank)]
OptionalAddress = Annotated[WebAddress | None, BeforeValidator(_not_blank)]
OptionalProxy = Annotated[Annotated[Secret, AfterValidator(check_proxy)] | None, BeforeValidator(_not_blank)]


def host_of(address: SecretStr) -> str:
    """The part of an address that is safe to show."""
    return urlsplit(address.get_secret_value()).netloc.rpartition("@")[2]


class _Certificates(Section):
    cert_file: LocalPath | None = None
    key_file: LocalPath | None = None

    @model_validator(mode="after")
    def _files_load(self, info: ValidationInfo) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
        if self.model_fields_set and (info.context or {}).get("secrets", True):
            for path in (value for _, value in self if isinstance(value, Path)):
                if not os.access(path, os.R_OK):
                    raise ValueError(f"cannot read {path}")
            try:
                _ = self.context
            except OSError as error:
                raise ValueError(f"the files must be PEM, with a matching, unencrypted key ({error})") from None
        return self

    @functools.cached_property
    def context(self) -> ssl.SSLContext:
        """Read once, with the settings, so that files spoilt since then do no harm."""
        context = self._new_context()
        if self.cert_file:
            context.load_cert_chain(self.cert_file, self.key_file, password="")
        return context

    def _new_context(self) -> ssl.SSLContext:
        raise NotImplementedError


class Tls(_Certificates):
    ca_file: LocalPath | None = None
    insecure_skip_verify: bool = False

    def _new_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.ca_file)
        if self.insecure_skip_verify:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        return context


class ServerTls(_Certificates):
    cert_file: LocalPath

    def _new_context(self) -> ssl.SSLContext:
        return ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)


class ServerAddress(NamedTuple):
    """As text it is only the host and the port, which are safe to show."""

    host: str
    port: int
    scheme: str
    encrypted: bool
    path: str
    username: str | None
    password: SecretStr | None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @classmethod
    def parse(cls, url: str, schemes: Schemes) -> Self:
        try:
            parts = urlsplit(url if "://" in url else f"{next(iter(schemes))}://{url}")
            port, encrypted = schemes[parts.scheme]
            host, port = parts.hostname or "", port if parts.port is None else parts.port
            host.encode("idna")
        except (KeyError, ValueError):
            host, port = "", 0
        if not host or not port or re.search(r"[\s,]", host):
            forms = [f"{scheme}://HOST:{port}" for scheme, (port, _) in schemes.items()][:4]
            raise ValueError(f"must look like {' or '.join(forms)}")
        password = SecretStr(unquote(parts.password)) if parts.password else None
        path = parts.path + f"?{parts.query}" * bool(parts.query)
        return cls(
            host, port, parts.scheme, encrypted, path, unquote(parts.username) if parts.username else None, password
        )


def listen_address(text: str) -> tuple[str, int]:
    """
    >>> listen_address("[::1]:9877"), listen_address("9877"), listen_address(":9877")
    (('::1', 9877), ('127.0.0.1', 9877), ('0.0.0.0', 9877))
    """
    host, colon, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65536):
        raise ValueError("must look like 127.0.0.1:9877")
    return host.strip("[]") or ("0.0.0.0" if colon else "127.0.0.1"), int(port)
