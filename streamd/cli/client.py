"""Talks to a running daemon's API."""

import argparse
import contextlib
import json
import os
import ssl
import urllib.error
import urllib.request
from pathlib import Path
from typing import Any

from streamd.cli import arguments
from streamd.config.errors import UserError, printable

_PATIENCE, _ACTION_PATIENCE = 30.0, 900.0  # the second is for an action on very many channels


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_config(parser)
    arguments.add_state_dir(parser)
    parser.add_argument("--url", help="the daemon's address (default: from the settings, or http://127.0.0.1:9877)")
    parser.add_argument("--ca-file", type=Path, metavar="FILE", help="the certificate authority of an https --url")
    parser.add_argument(
        "--token-file",
        type=Path,
        metavar="FILE",
        help="a file that holds the token (default: $STREAMD_TOKEN, or the token in the settings or the state)",
    )


def _address_and_token(options: argparse.Namespace) -> tuple[str, str, Path | None]:
    """And the daemon's own certificate, if the settings name it."""
    from streamd.config.connections import listen_address
    from streamd.config.settings import TOKEN_FILE

    token = os.environ.get("STREAMD_TOKEN", "")
    if options.token_file:
        try:
            token = options.token_file.read_text(encoding="utf-8-sig", errors="replace").strip()
        except OSError as error:
            raise UserError(f"cannot read {options.token_file}: {error.strerror}") from None
    if options.url and not (options.config or options.state_dir):
        return options.url, token, None  # this folder's token is not for another daemon
    settings = arguments.settings_from(options, secrets=not token)
    if not token and settings.http.action_token:
        token = settings.http.action_token.get_secret_value()
    with contextlib.suppress(OSError):
        token = token or (settings.state_dir / TOKEN_FILE).read_text().strip()
    if not token and settings.http.token:
        token = settings.http.token.get_secret_value()
    host, port = listen_address(settings.http.listen)
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    address = options.url or settings.http.url_at(f"[{host}]:{port}" if ":" in host else f"{host}:{port}")
    return address, token, settings.http.tls.cert_file if settings.http.tls and not options.url else None


def _trust(authorities: Path | None, own: Path | None) -> ssl.SSLContext:
    """The daemon's own certificate is trusted as it is, since it will not name the loopback address."""
    try:
        context = ssl.create_default_context(cafile=authorities or own)
    except OSError as error:
        raise UserError(f"cannot read certificates from {authorities or own}: {error.strerror or error}") from None
    if own and not authorities:
        context.check_hostname = False
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def call(options: argparse.Namespace, path: str, body: dict[str, Any] | None = None) -> Any:
    address, token, certificate = _address_and_token(options)
    if not address.startswith(("http://", "https://")):
        raise UserError("--url must start with http:// or https://")
    if not (token.isascii() and token.isprintable()):
        raise UserError("the token must be one line of plain text")
    request = urllib.request.Request(address.rstrip("/") + path, None if body is None else json.dumps(body).encode())
    request.add_header("Content-Type", "application/json")
    request.add_unredirected_header("Authorization", f"Bearer {token}")
    secured = (
        [urllib.request.HTTPSHandler(context=_trust(options.ca_file, certificate))]
        if address.startswith("https")
        else []
    )
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), *secured)
    try:
        with opener.open(request, timeout=_PATIENCE if body is None else _ACTION_PATIENCE) as response:
            return json.load(response)
    except urllib.error.HTTPError as error:
        message = f"the daemon answered {error.code}"
        with error, contextlib.suppress(ValueError, KeyError, TypeError):
            message = printable(json.load(error)["error"])
        if error.code == 401:
            message += f"; {_token_advice(options, token)}"
        raise (UserError if error.code < 500 else OSError)(message) from None
    except (OSError, ValueError) as error:
        if isinstance(reason := getattr(error, "reason", error), ssl.SSLCertVerificationError):
            problem = f"the certificate of {address} is not trusted ({reason.verify_message})"
            raise UserError(f"{problem}; give --ca-file") from None
        raise OSError(f"no streamd answers at {address}: {reason}. Is `streamd run` running?") from None


def _token_advice(options: argparse.Namespace, token: str) -> str:
    if not token:
        return "give --config, --state-dir or --token-file, or set STREAMD_TOKEN"
    own = "STREAMD_TOKEN" if os.environ.get("STREAMD_TOKEN") else "the settings or the state"
    return f"the token from {options.token_file or own} was refused. A new token works only after a reload"
