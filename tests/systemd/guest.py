"""A minimal Debian system that boots under systemd-nspawn, with a network of its own."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from tests.support.daemon import wait_for
from tests.support.needs import ROOT, program

# Making the system and fetching the packages takes minutes, so both are kept for the next run.
KEPT = ROOT / "build" / "systemd"
SOURCE, WHEELS = "/root/pmud", "/root/wheels"
_NSPAWN = ["--register=no", "--keep-unit", "--private-network", "--system-call-filter=adjtimex clock_adjtime", "-b"]


def _base_system():
    if not (base := KEPT / "base").exists():
        shutil.rmtree(draft := KEPT / "draft", ignore_errors=True)
        packages = "--include=systemd,dbus,python3,python3-venv"
        draft.mkdir(parents=True)
        subprocess.run([program("debootstrap"), "--variant=minbase", packages, "bookworm", draft], check=True)
        draft.rename(base)
    return base


def _wheels():
    """The guest cannot reach a package index, so pip finds its packages in a folder."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = project["project"]["dependencies"] + project["build-system"]["requires"]
    options = [
        "--quiet",
        "--python-version",
        "3.11",
        "--only-binary",
        ":all:",
        "--constraint",
        ROOT / "constraints.txt",
    ]
    subprocess.run([sys.executable, "-m", "pip", "download", *options, "--dest", KEPT / "wheels", *wanted], check=True)
    return KEPT / "wheels"


class Guest:
    def __init__(self, root):
        self.root = root
        subprocess.run(["cp", "-a", _base_system(), root], check=True)
        shutil.copytree(_wheels(), self.path(WHEELS))
        names = subprocess.check_output(["git", "ls-files", "-co", "--exclude-standard"], cwd=ROOT, text=True)
        for name in filter(lambda name: (ROOT / name).exists(), names.splitlines()):
            self.path(f"{SOURCE}/{name}").parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, self.path(f"{SOURCE}/{name}"))
        command = [program("systemd-nspawn"), *_NSPAWN, "--console=passive", "--directory", root]
        self._nspawn = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        self._init = wait_for(self._find_init, "the guest's systemd")
        wait_for(lambda: self.run("systemctl is-system-running").stdout.strip() in ("running", "degraded"), "the boot")

    def _find_init(self):
        assert self._nspawn.poll() is None, "systemd-nspawn has ended"
        children = Path(f"/proc/{self._nspawn.pid}/task/{self._nspawn.pid}/children").read_text().split()
        return next((pid for pid in children if Path(f"/proc/{pid}/comm").read_text() == "systemd\n"), None)

    def path(self, name):
        return self.root / name.lstrip("/")

    def run(self, script):
        """As root, in pmud's folder. Standard error joins the output."""
        variables = {"PATH": f"/opt/pmud/bin:/usr/sbin:{os.defpath}", "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": WHEELS}
        command = [program("nsenter"), "--all", "--target", self._init, "sh", "-ec", f"cd {SOURCE}\n{script}"]
        return subprocess.run(
            command, env=variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=900
        )

    def output(self, script):
        result = self.run(script)
        assert result.returncode == 0, result.stdout + self.run("journalctl --no-pager -n 30").stdout
        return result.stdout

    def get(self, route):
        script = "import http.client as h, sys; c = h.HTTPConnection('127.0.0.1', 9712); c.request('GET', sys.argv[1])"
        return self.output(f'python3 -c "{script}; print(c.getresponse().read().decode())" {route}')

    def close(self):
        self._nspawn.terminate()
        self._nspawn.wait(120)
