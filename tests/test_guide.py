"""Follows the guide and the everyday tasks word for word. Only the ports differ, and the installing is left out."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from tests.series import ROOT
from tests.services import Process, free_port, program, wait_for

EXAMPLE_WINDOW = "5f1c0b7e"


class Terminal(Process):
    def close(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        super().close()


class Reader:
    def __init__(self, folder, running):
        folders = [
            Path(sys.executable).parent,
            *(Path(program(name)).parent for name in ("mosquitto", "mosquitto_pub")),
        ]
        self.env = os.environ | {"PATH": os.pathsep.join([*map(str, folders), os.environ["PATH"]])}
        self.folder, self.running, self.printed = folder, running, ""
        self.replaced = {"18830": str(free_port()), "9877": str(free_port())}

    def follow(self, text):
        blocks = re.findall(r"(?s)(Save this as `[\w.]+`:\n\n)?```(\w+)\n(.*?)```", text)
        for (saved, kind, block), (_, next_kind, shown) in zip(blocks, [*blocks[1:], ("", "", "")], strict=True):
            for written, used in self.replaced.items():
                block = block.replace(written, used)
            if saved:
                (self.folder / saved.split("`")[1]).write_text(block)
            elif kind == "sh" and re.search(r"(?m)^(mosquitto |while |streamd run )", block):
                self.leave_running(block)
            elif kind == "sh":
                self.run_until(block, shown.splitlines() if next_kind == "text" else [])

    def leave_running(self, block):
        terminal = Terminal()
        terminal.launch("setsid", "bash", "-c", f"cd '{self.folder}'; echo started\n{block}", env=self.env)
        self.running(terminal).wait_for_log("started" if "while" in block else "running|http://")

    def run_until(self, block, shown):
        """A reader takes longer than a test, so a command whose output is shown is given time."""

        def run():
            done = subprocess.run(["bash", "-ec", block], cwd=self.folder, env=self.env, capture_output=True, text=True)
            assert done.returncode == 0, block + done.stderr
            self.printed = done.stdout
            return all(line in done.stdout for line in shown)

        wait_for(run, 60, lambda: f"{shown} in:\n{self.printed}")
        if "maintenance list" in block:
            self.replaced[EXAMPLE_WINDOW] = re.search(r"\b[0-9a-f]{8,}\b", self.printed)[0]


def test_the_guide_leads_to_an_alert_and_the_everyday_tasks_work_on_it(tmp_path, running):
    guide, work = ((ROOT / "docs" / name).read_text("utf-8") for name in ("guide.md", "work.md"))
    reader = Reader(tmp_path, running)
    reader.follow(guide[guide.index("## 2.") : guide.index("## 8.")])
    tasks, renaming = work.split("## Renaming")
    reader.follow(tasks)
    assert "1 lost" in reader.printed and "Fuse F3 was blown" in (tmp_path / "report.html").read_text()
    assert "forward_power,62." in (tmp_path / "vor1.csv").read_text()
    reader.follow(guide[guide.index("## 8.") :])
    wait_for(lambda: "is back within its limits" in (tmp_path / "alerts.jsonl").read_text())
    reader.follow(renaming)
    reader.run_until("streamd status --config streamd.yaml", ["telemetry/north/vor9/forward_power"])
