"""Starts the real programs that tests and benchmarks run against, on free loopback ports."""

import itertools
import json
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import paho.mqtt.client as paho
import pytest
import yaml

_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def program(*names):
    for name in names:
        if path := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin"):
            return path
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not installed")
    return None


def _own_ports():
    """Below those that the system gives out by itself, and apart from those of the other test workers.

    A port stays unused for seconds while its program starts. Whoever took it meanwhile would answer in its place.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = list(range(10_000 + worker, 32_000, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))))
    random.Random(os.getpid()).shuffle(ports)
    return itertools.cycle(ports)


_PORTS = _own_ports()


def free_port():
    while True:
        with suppress(OSError), socket.create_server(("127.0.0.1", port := next(_PORTS))):
            return port


def wait_for(condition, seconds=30, what=None):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"timed out waiting for {what() if what else condition}")
        time.sleep(0.05)
    return result


def fetch(url, body=None, headers=None):
    """The status and text of an answer; status 0 if nothing listens."""
    request = urllib.request.Request(url, None if body is None else json.dumps(body).encode(), headers or {})
    try:
        with _OPENER.open(request, timeout=20 if body is None else 300) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()
    except OSError:
        return 0, ""


class Process:
    process = None

    def launch(self, *command, env=None):
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace", env=env
        )
        self.lines = getattr(self, "lines", [])
        self._reader = threading.Thread(target=self._read, args=(self.process.stdout,), daemon=True)
        self._reader.start()

    def _read(self, stream):
        with stream:
            for line in stream:
                self.lines.append(line)

    @property
    def log(self):
        return "".join(self.lines)

    def wait_for_log(self, pattern, seconds=30):
        return wait_for(lambda: re.search(pattern, self.log), seconds, lambda: f"{pattern!r} in:\n{self.log}")

    def stop(self, how=signal.SIGTERM):
        if self.process is None:
            return None
        self.process.send_signal(how)
        try:
            status = self.process.wait(20)
        except subprocess.TimeoutExpired:
            self.process.kill()
            raise
        self._reader.join()
        return status

    def close(self):
        self.stop(signal.SIGKILL)


class Mosquitto(Process):
    def __init__(self, folder, *settings):
        self.folder, self.port, self.clients = folder, free_port(), []
        self.url = f"mqtt://127.0.0.1:{self.port}"
        folder.mkdir(exist_ok=True)
        lines = [f"listener {self.port} 127.0.0.1", "allow_anonymous true", "max_queued_messages 0", "persistence true"]
        lines += [f"persistence_location {folder}/", "set_tcp_nodelay true", *["user root"] * (os.geteuid() == 0)]
        keys = {line.split()[0] for line in settings}
        kept = [line for line in lines if line.split()[0] not in keys]
        (folder / "mosquitto.conf").write_text("\n".join([*kept, *settings, ""]))

    def with_websockets(self, keys=None):
        """Adds that listener, to which `url` then leads. Clients keep to the plain one."""
        port = free_port()
        # Without `socket_domain`, Mosquitto 2.0 lets this listener out beyond its address.
        lines = [f"listener {port} 127.0.0.1", "protocol websockets", "socket_domain ipv4"]
        lines += [f"certfile {keys}/server.pem", f"keyfile {keys}/server.key"] * bool(keys)
        with (self.folder / "mosquitto.conf").open("a") as config:
            config.write("\n".join([*lines, ""]))
        self.url = f"ws{'s' * bool(keys)}://127.0.0.1:{port}/mqtt"
        return self

    def start(self):
        self.lines = []
        self.launch(program("mosquitto"), "-c", str(self.folder / "mosquitto.conf"))
        self.wait_for_log("running")
        return self

    def client(self, subscribe=None, prepare=None):
        client = Client(self.port, subscribe, prepare)
        self.clients.append(client)
        return client

    def close(self):
        for client in self.clients:
            client.close()
        super().close()


class RabbitMQ(Mosquitto):
    """With its MQTT plugin, and every listener of it and of Erlang on loopback."""

    def __init__(self, folder):
        self.folder, self.port, self.clients = folder, free_port(), []
        self.url = f"mqtt://127.0.0.1:{self.port}"
        folder.mkdir(exist_ok=True)
        (folder / "plugins").write_text("[rabbitmq_mqtt].")
        (folder / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{self.port}\n"
            "distribution.listener.interface = 127.0.0.1\n"
        )
        ports = {"ERL_EPMD_PORT": str(free_port()), "RABBITMQ_DIST_PORT": str(free_port())}
        places = {
            "CONFIG_FILE": "rabbitmq.conf",
            "ENABLED_PLUGINS_FILE": "plugins",
            "MNESIA_BASE": "data",
            "LOG_BASE": "log",
        }
        self._environment = (
            os.environ | ports | {f"RABBITMQ_{name}": str(folder / place) for name, place in places.items()}
        )
        self._environment |= {"HOME": str(folder), "ERL_EPMD_ADDRESS": "127.0.0.1", "RABBITMQ_LOGS": "-"}
        self._environment |= {
            "RABBITMQ_NODENAME": f"test{self.port}@localhost",
            "RABBITMQ_ALLOW_INPUT": "",
            "RUNNING_UNDER_SYSTEMD": "true",
        }
        self._names = Process()

    def start(self):
        self.lines = []
        if not self._names.process:
            self._names.launch(program("epmd"), env=self._environment)
        self.launch(program("/usr/lib/rabbitmq/bin/rabbitmq-server"), env=self._environment)
        self.wait_for_log("Server startup complete", 120)
        return self

    def close(self):
        super().close()
        self._names.close()


BROKERS = {"mosquitto": Mosquitto, "rabbitmq": RabbitMQ}


class Client:
    def __init__(self, port, subscribe=None, prepare=None):
        self.messages, ready = [], threading.Event()
        self.paho = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.max_inflight_messages_set(200)
        client.reconnect_delay_set(0.1, 0.5)
        client.on_connect = lambda *_: client.subscribe(subscribe, 1) if subscribe else ready.set()
        client.on_subscribe = lambda *_: ready.set()
        client.on_message = lambda _, __, message: self.messages.append(message)
        if prepare:
            prepare(client)
        client.connect("127.0.0.1", port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.loop_start()
        assert ready.wait(20)

    @property
    def records(self):
        return [json.loads(message.payload) for message in list(self.messages)]

    def publish(self, messages, retain=False, qos=1):
        """Publishes (topic, payload) pairs, and waits until the broker has them all."""
        for count, (topic, payload) in enumerate(messages):
            body = json.dumps(payload) if isinstance(payload, dict | list) else payload
            sent = self.paho.publish(topic, body, qos=qos, retain=retain)
            if count % 200 == 199:
                sent.wait_for_publish(30)
        sent.wait_for_publish(30)
        assert sent.is_published()

    def close(self):
        self.paho.disconnect()
        self.paho.loop_stop()


class Alertmanager(Process):
    def __init__(self, folder, webhook=None):
        self.folder, self.port = folder, free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        folder.mkdir(exist_ok=True)
        receiver = {"name": "on-call"} | ({"webhook_configs": [{"url": webhook}]} if webhook else {})
        route = {"receiver": "on-call", "group_by": ["..."], "group_wait": "1s", "group_interval": "1s"}
        (folder / "config.yml").write_text(yaml.safe_dump({"route": route, "receivers": [receiver]}))

    def start(self):
        self.launch(
            program("prometheus-alertmanager", "alertmanager"),
            f"--config.file={self.folder}/config.yml",
            f"--storage.path={self.folder}",
            f"--web.listen-address=127.0.0.1:{self.port}",
            "--cluster.listen-address=",
        )
        wait_for(lambda: fetch(f"{self.url}/-/ready")[0] == 200, what=lambda: self.log)
        return self

    def alerts(self):
        return json.loads(fetch(f"{self.url}/api/v2/alerts")[1])


class Prometheus(Process):
    def __init__(self, folder, target):
        self.url = f"http://127.0.0.1:{free_port()}"
        folder.mkdir(exist_ok=True)
        job = {"job_name": "streamd", "scrape_interval": "1s", "static_configs": [{"targets": [target]}]}
        (folder / "config.yml").write_text(yaml.safe_dump({"scrape_configs": [job]}))
        self.launch(
            program("prometheus"),
            f"--config.file={folder}/config.yml",
            f"--storage.tsdb.path={folder}/data",
            f"--web.listen-address={self.url.removeprefix('http://')}",
        )

    def query(self, expression):
        status, text = fetch(f"{self.url}/api/v1/query?{urllib.parse.urlencode({'query': expression})}")
        assert status in (0, 200, 503), text
        return json.loads(text)["data"]["result"] if status == 200 else []


class Served(Process):
    """Anything that serves streamd's HTTP routes at `url`."""

    url = ""
    headers = None

    def get(self, path):
        status, text = fetch(self.url + path, headers=self.headers)
        assert status == 200, (status, text, self.log)
        return json.loads(text) if path.startswith("/api") else text

    def is_ready(self):
        return fetch(f"{self.url}/-/ready")[0] == 200

    def wait_until_ready(self):
        wait_for(lambda: self.is_ready() or self.process.poll() is not None, 120, lambda: self.log)
        assert self.process.poll() is None, self.log
        return self

    def metric(self, series):
        found = re.search(rf"^{re.escape(series)} (\S+)$", self.get("/metrics"), re.MULTILINE)
        return float(found[1]) if found else None

    def channels(self):
        return {channel["name"]: channel for channel in self.get("/api/v1/channels")["channels"]}

    def wait_for_samples(self, channel, count, seconds=30):
        wait_for(
            lambda: self.channels().get(channel, {}).get("samples", 0) >= count,
            seconds,
            lambda: f"{count} samples of {channel}: {self.channels().get(channel)}\n{self.log}",
        )

    def records(self):
        """Every alert record, oldest first."""
        return self.get("/api/v1/alerts?history=true")["alerts"][::-1]


class Streamd(Served):
    def __init__(self, folder, broker, **settings):
        self.folder, self.address = folder, f"127.0.0.1:{free_port()}"
        self.url, self.config = f"http://{self.address}", folder / "streamd.yaml"
        folder.mkdir(exist_ok=True)
        self.settings = {"mqtt": {"url": broker.url}, "inputs": [{"topic": "t/#"}], "http": {"listen": self.address}}
        self.configure(**settings)

    def configure(self, **settings):
        for key, value in settings.items():
            self.settings[key] = self.settings.get(key, {}) | value if isinstance(value, dict) else value
        self.config.write_text(yaml.safe_dump(self.settings))

    def start(self, ready=True, env=None):
        self.launch(sys.executable, "-m", "streamd", "run", "--config", str(self.config), env=os.environ | (env or {}))
        return self.wait_until_ready() if ready else self

    def reload(self):
        self.process.send_signal(signal.SIGHUP)

    @property
    def token(self):
        return (self.folder / "state" / "action-token").read_text().strip()

    def act(self, action, channel=None, token=None, **more):
        body = {"action": action, "channel": channel} | more
        return fetch(f"{self.url}/api/v1/actions", body, {"Authorization": f"Bearer {token or self.token}"})

    def done(self, action, channel=None, **more):
        status, text = self.act(action, channel, **more)
        assert status == 200, (text, self.log)
        return json.loads(text)


class Demo(Served):
    def __init__(self):
        self.launch(sys.executable, "-m", "streamd", "demo", "--listen", "127.0.0.1:0", "--duration", "5m")
        self.url, self.token = self.wait_for_log(r"(http://\S+)/#token=(\S+)", 120).groups()


class Receiver:
    """A local HTTP server that keeps what it is sent. `answer` maps a body to a status and headers."""

    def __init__(self, answer=lambda body: (200, {}), tls=None):
        self.answer, self.taken, self.attempts, self.paths = answer, [], [], []
        outer = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                outer.attempts.append((time.monotonic(), body, self.headers))
                outer.paths.append(self.path)
                status, headers = outer.answer(body)
                if status < 300:
                    outer.taken.append(body)
                self.send_response(status)
                for name, value in (headers | {"Content-Length": "0"}).items():
                    self.send_header(name, value)
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self._server.server_port}/hook"
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()
