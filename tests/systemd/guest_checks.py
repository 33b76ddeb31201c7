"""docs/deployment.md under real systemd. `make test-systemd` runs this; the other test targets do not."""

import re
import shutil

import pytest
import trustme

from tests.support.daemon import pmu_table, wait_for, write_config
from tests.support.needs import ROOT
from tests.systemd.guest import Guest

MANUAL = (ROOT / "docs/deployment.md").read_text()
CONFIG, DROP_INS = "/etc/pmud/pmud.toml", "/etc/systemd/system/pmud.service.d"
RESTART = "systemctl daemon-reload; systemctl reset-failed; systemctl restart pmud"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    guest = Guest(tmp_path_factory.mktemp("systemd") / "guest")
    try:
        guest.output(re.search(r"as root:\n\n(.*?)\n\n", MANUAL, re.DOTALL)[1])
        yield guest
    finally:
        guest.close()
        shutil.rmtree(guest.root)


@pytest.fixture
def guest(installed):
    installed.output(f"rm -rf {DROP_INS}; mkdir {DROP_INS}; cp config/simulated.toml {CONFIG}; {RESTART}")
    return installed


def configure(guest, pmus=None, **stream):
    write_config(guest.path(CONFIG), http={}, pmu=pmus or [pmu_table()], stream=[{"idcode": 1, **stream}])


def status(guest):
    return guest.output("systemctl show --value -p StatusText pmud")


def test_the_service_and_a_second_instance_serve_frames(guest):
    assert "SIMULATED  good" in wait_for(
        lambda: "good" in (text := guest.output("pmud watch 127.0.0.1:4712 --count 30")) and text
    )
    guest.output("sed s/712/722/ config/simulated.toml > /etc/pmud/north.toml; systemctl enable --now pmud@north")
    guest.output("systemctl reload pmud@north; pmud watch 127.0.0.1:4722 --count 1; systemctl disable --now pmud@north")


def test_reload_reports_what_the_daemon_did_without_the_kill_program(guest):
    assert not guest.path("/usr/bin/kill").exists()
    configure(guest, rate="fast")
    assert guest.run("systemctl reload pmud").returncode and "pmud_config_reload_failed 1" in guest.get("/metrics")
    configure(guest, listen="127.0.0.1:80")
    assert guest.run("systemctl reload pmud").returncode
    assert "CAP_NET_BIND_SERVICE" in guest.output("journalctl --no-pager -u pmud")
    configure(guest, idcode=5, change_notice_s=0)
    guest.output("systemctl reload pmud; systemctl is-active pmud; pmud watch 127.0.0.1:4712 --idcode 5 --count 1")
    assert "pmud_config_reload_failed 0" in guest.get("/metrics")


def test_a_key_from_load_credential_survives_a_reload_and_is_renewed_by_a_restart(guest):
    def issue():
        certificate = (authority := trustme.CA()).issue_cert("127.0.0.1")
        authority.cert_pem.write_to_path(guest.path("/etc/pmud/ca.pem"))
        certificate.private_key_and_cert_chain_pem.write_to_path(guest.path("/etc/pmud/pmu.key"))
        guest.path("/etc/pmud/pmu.key").chmod(0o600)

    issue()
    guest.path(f"{DROP_INS}/key.conf").write_text(f"[Service]\n{re.search('LoadCredential=[^`]*', MANUAL)[0]}\n")
    key = re.search("/run/credentials/[^`]*", MANUAL)[0]
    configure(guest, tls={"certificate": key, "key": key})
    watch = "pmud watch 127.0.0.1:4712 --tls-ca /etc/pmud/ca.pem --count 1"
    guest.output(f"{RESTART}; systemctl reload pmud; {watch}; systemctl reload pmud; {watch}")
    issue()
    assert "restart the service" in guest.output("systemctl reload pmud; journalctl --no-pager -u pmud")
    assert guest.run(watch).returncode and guest.output(f"{RESTART}; {watch}")


def test_the_status_shows_every_pmu_and_an_adc_that_has_stopped(guest):
    source = {"type": "udp", "listen": "127.0.0.1:48001", "format": "native"}
    configure(guest, [pmu_table(), pmu_table(source, "SOUTH", 2)])
    guest.output(f"{RESTART}; systemd-run --unit adc /opt/pmud/bin/pmud simulate --duration 120")
    wait_for(lambda: re.search(r"NORTH  \d.* Hz.*SOUTH  \d.* Hz", status(guest)))
    guest.output("systemctl stop adc")
    frames = int(float(re.search(r"^pmud_frames_total.* (\S+)", guest.get("/metrics"), re.MULTILINE)[1]))
    wait_for(lambda: "SOUTH  no samples" in status(guest))
    assert float(re.search(r"^pmud_frames_total.* (\S+)", guest.get("/metrics"), re.MULTILINE)[1]) < frames + 10 * 60


def test_the_example_archive_is_told_where_it_belongs_and_then_keeps_frames_and_records(guest):
    advice = 'set path = "/var/lib/pmud/archive"'
    assert advice in guest.output(f"cp config/archive.toml {CONFIG}; {RESTART}; pmud check {CONFIG}")
    wait_for(lambda: advice in guest.get("/readyz"))
    guest.output(f"""sed -i 's,^path = .*,path = "/var/lib/pmud/archive",' {CONFIG}; systemctl reload pmud""")
    guest.output("systemctl kill --kill-whom=main -s USR1 pmud")
    wait_for(lambda: list(guest.path("/var/lib/private/pmud/archive").glob("records/*.cfg")))
    assert "frames, from" in guest.output("pmud export /var/lib/pmud/archive -o /root/frames.csv")
    assert not re.search("archive_|internal_error", guest.get("/readyz"))


def test_raw_ethernet_names_its_drop_in_and_works_with_it(guest):
    configure(guest, [pmu_table({"type": "ethernet", "interface": "lo", "format": "sv"})])
    assert guest.run("systemctl reload pmud").returncode
    assert "deploy/systemd/raw-ethernet.conf" in guest.output("journalctl --no-pager -u pmud")
    guest.output(f"cp deploy/systemd/raw-ethernet.conf {DROP_INS}; {RESTART}")
    assert "port_failed" not in guest.get("/readyz")
