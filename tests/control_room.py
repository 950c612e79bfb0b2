"""What a site has in place of a pager: an SNMP manager, a mail relay and a proxy. All are real, and on loopback."""

import email
import email.policy
import os
import re
import socket
import ssl

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from tests.series import ROOT
from tests.services import Process, free_port, program


def server_tls(keys):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(keys / "server.pem", keys / "server.key")
    return context


class Snmptrapd(Process):
    """Decodes with the shipped MIB and no other."""

    def __init__(self, folder, *settings):
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            self.address = f"127.0.0.1:{probe.getsockname()[1]}"
        self.folder, self.lines = folder, []
        folder.mkdir(exist_ok=True)
        self.configure(*settings)

    def configure(self, *settings):
        (self.folder / "given.conf").write_text("\n".join([*settings, ""]))

    def start(self):
        starts = self.log.count("NET-SNMP version")
        self.launch(
            *(program("snmptrapd"), "-f", "-Lo", "-n", "-X", "-C", "-c", str(self.folder / "given.conf")),
            *("-M", str(ROOT / "deploy/snmp"), "-m", "STREAMD-MIB", "-Oa", "-F", "TRAP\t%v\n", f"udp:{self.address}"),
            env=os.environ | {"SNMP_PERSISTENT_DIR": str(self.folder)},
        )
        self.wait_for_log(f"(?s)(NET-SNMP version.*){{{starts + 1}}}")
        return self

    @property
    def notifications(self):
        """Each as its objects by name, with its own name under `is`."""
        return [
            {"is": re.search(r"OID: STREAMD-MIB::(\w+)", line)[1]}
            | dict(re.findall(r'STREAMD-MIB::(\w+)\.0 = \w+: "?(.*?)"?(?:\t|$)', line.rstrip("\n")))
            for line in list(self.lines)
            if line.startswith("TRAP")
        ]


class Relay:
    """Takes mail only over TLS and with the login, unless it has no `keys`. `refusals` are by recipient."""

    USERNAME, PASSWORD = "streamd", "correct-horse"

    def __init__(self, keys=None, scheme="smtp"):
        self.port, self.mail, self.refusals, self.logins, self._server = free_port(), [], {}, 0, None
        self.sink = {"type": "email", "url": f"{scheme}://127.0.0.1:{self.port}", "from": "streamd@example.org"}
        self.sink["to"] = ["crew@example.org"]
        self._options = {"authenticator": self._log_in, "auth_require_tls": False}
        if keys:
            self.sink |= {"username": self.USERNAME, "password": self.PASSWORD, "tls": {"ca_file": f"{keys}/ca.pem"}}
            starttls = {"tls_context": server_tls(keys), "require_starttls": True, "auth_require_tls": True}
            self._options |= (
                starttls | {"auth_required": True} if scheme == "smtp" else {"ssl_context": server_tls(keys)}
            )

    def start(self):
        self._server = Controller(self, "127.0.0.1", self.port, server_hostname="relay", **self._options)
        self._server.start()
        return self

    def _log_in(self, _server, _session, _envelope, _mechanism, login):
        self.logins += 1
        return AuthResult(success=login == (self.USERNAME.encode(), self.PASSWORD.encode()), handled=False)

    async def handle_RCPT(self, _server, _session, envelope, address, _options):
        envelope.rcpt_tos += [address] * (address not in self.refusals)
        return self.refusals.get(address, "250 OK")

    async def handle_DATA(self, _server, _session, envelope):
        self.mail.append((envelope.rcpt_tos, email.message_from_bytes(envelope.content, policy=email.policy.default)))
        return "250 OK"

    def close(self):
        if self._server:
            self._server.stop()


class Tinyproxy(Process):
    """Goes nowhere but to loopback."""

    def __init__(self, folder, login=None):
        port = free_port()
        self.url = f"http://{':'.join(login) + '@' if login else ''}127.0.0.1:{port}"
        (allowed := folder / "allowed").write_text("^127\\.0\\.0\\.1$\n")
        lines = [f"Port {port}", "Listen 127.0.0.1", "LogLevel Info", f'Filter "{allowed}"', "FilterDefaultDeny Yes"]
        (config := folder / "tinyproxy.conf").write_text(
            "\n".join([*lines, f"BasicAuth {' '.join(login)}" if login else "", ""])
        )
        self.launch(program("tinyproxy"), "-d", "-c", str(config))
        self.wait_for_log("Accepting connections")

    @property
    def requests(self):
        return re.findall(r"Request \(file descriptor \d+\): (\w+) (\S+)", self.log)
