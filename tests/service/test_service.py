"""The package and its service, under a real systemd."""
from machine import USB_SERIAL
from service import DROP_INS, SITE

EXAMPLES = "/usr/share/doc/lwgate/examples"
STATE = "/var/lib/lwgate"
VERSION = "dpkg-query -W -f '${Version}' lwgate"
STOP = {"operation": "run", "value": "off"}


def test_as_installed_it_is_ready_when_systemd_says_so(machine, service):
    assert not machine.run("systemd-analyze verify --man=no /lib/systemd/system/lwgate*.service")
    assert (service.show("ActiveState"), service.show("UnitFileState")) == ("inactive", "disabled")
    machine.run("systemctl enable --now lwgate; mbpoll -1 -0 -r0 -t3:hex -p5020 127.0.0.1")
    service.wait_until_good()
    assert machine.run(f"stat -c %U /proc/{service.show('MainPID')}") == "lwgate"
    machine.run("systemctl stop lwgate")
    assert (service.show("Result"), service.show("ExecMainStatus")) == ("success", "0")


def test_a_bad_file_fails_the_start_and_is_not_retried(machine, service):
    service.configure("[driver]\n")
    assert machine.attempt("systemctl start lwgate")[0] != 0
    assert (service.show("SubState"), service.show("ExecMainStatus")) == ("failed", "2")


def test_reload(machine, service):
    service.start()
    pid = service.show("MainPID")
    service.configure(SITE + "[modbus more]\nlisten = 502\n")
    machine.run("systemctl reload lwgate")
    machine.until("mbpoll -1 -0 -r0 -t3:hex 127.0.0.1 | grep 0x4C57")

    for bad in [SITE + "nonsense\n", SITE.replace("[instrument rtd]", "[instrument other]")]:
        service.configure(bad)
        assert machine.attempt("systemctl reload lwgate")[0] != 0
        service.wait_until_good()
    machine.run("lwgate check --accept /etc/lwgate/lwgate.conf; systemctl reload lwgate")
    service.wait_until_good("other.2")
    assert (service.show("MainPID"), service.show("SubState")) == (pid, "running")


def test_the_watchdog_spares_a_working_gateway_and_ends_a_hung_one(machine, service):
    service.start()
    pid = service.show("MainPID")
    machine.until("curl -s 127.0.0.1:8090/metrics | grep -E '^lwgate_uptime_seconds [2-9][0-9]'")
    assert service.show("MainPID") == pid
    machine.run(f"kill -STOP {pid}")
    machine.until("journalctl -u lwgate | grep 'Watchdog timeout'")
    service.wait_until_good()
    assert service.show("NRestarts") == "1"


def test_it_comes_back_after_kill_9_as_the_operator_left_it(machine, service):
    service.start(SITE + "[shm]\n")
    service.ask("/api/operations", STOP)
    machine.until(f"grep -r stopped {STATE}/switches")
    machine.run(f"kill -9 {service.show('MainPID')}")
    machine.until("lwgate get rtd.2 | grep stopped")
    assert service.show("NRestarts") == "1"


def test_upgrades_from_the_last_release_keep_the_configuration_state_and_service(machine, service):
    machine.run("dpkg --purge lwgate; userdel lwgate; dpkg -i earlier.deb; systemctl enable lwgate")
    service.start()
    service.ask("/api/operations", STOP)
    machine.until(f"grep stopped {STATE}/switches")
    kept = f"cat /etc/lwgate/lwgate.conf {STATE}/numbering; id lwgate; stat -c %U:%a {STATE}"
    before = machine.run(kept)
    assert before.startswith(SITE)
    for package in "lwgate_*.deb", "later.deb":
        pid, version = service.show("MainPID"), machine.run(VERSION)
        machine.run(f"dpkg -i {package}; dpkg --compare-versions $({VERSION}) gt {version}")
        assert service.show("SubState") == "running" and service.show("MainPID") != pid
        assert service.show("UnitFileState") == "enabled"
        assert machine.run(kept) == before
        assert not service.ask("/api/health")["running"]
        assert machine.attempt("systemctl is-enabled lwgate-record")[1] == "disabled\n"
        assert machine.attempt("systemctl is-active lwgate-record")[1] == "inactive\n"


def test_can_with_a_bitrate(machine, service):
    site = SITE + "[can]\ninterface = can0\nnode = 0x40\nbitrate = 250000\nrestart_ms = 100\n"
    service.start(site)
    service.wait_for_log("CAP_NET_ADMIN")
    machine.run(f"install -D -t {DROP_INS} {EXAMPLES}/systemd/can.conf")
    service.start(site + "[modbus more]\nlisten = 502\n")
    link = machine.run("ip -details link show can0")
    assert "bitrate 250000" in link and "restart-ms 100" in link
    machine.run("ip link set can1 up type can bitrate 250000")
    machine.until("lwgate can get -i can1 1 | grep '21\\.[45].* good'")


def test_another_user_reads_shared_memory_across_a_restart(machine, service):
    machine.run("useradd reader")
    record = "setpriv --reuid reader --regid reader --clear-groups lwgate record -o - --seconds 0.5"
    for _ in range(2):
        service.start(SITE + "[shm]\n")
        service.wait_until_good()
        assert ",rtd.2,21." in machine.run(record)


def test_the_sandbox_allows_history_pictures_results_and_epics(machine, service):
    service.start(SITE.replace("[gateway]\n", f"[gateway]\nimage_dir = {STATE}/images\n") + f"""
[device eye]
driver = bench
socket = 5
model = A2048
spots = 1234.5 987.6 2100 1500
[instrument cam]
type = bcam
driver = bench
socket = 5
save_images = always
[cycle survey]
steps = cam
results = {STATE}/results.txt
period = 1h
[history]
file = {STATE}/history.db
batch = 1s
[epics]
listen = 0.0.0.0:5064
""")
    machine.until(f"grep '^cam [0-9]' {STATE}/results.txt && find {STATE}/images -type f | grep .")
    for kind in ["--tcp", "--udp"]:
        machine.run(f"ss --listening --numeric {kind} | grep :5064")
    assert all(bus["healthy"] for bus in service.ask("/api/health")["buses"])
    history = "/api/channels/rtd.2/history"
    began = service.ask(history)[0][0]
    machine.run("systemctl restart lwgate")
    assert abs(service.ask(history)[0][0] - began) < 0.01


def test_the_recorder_outlasts_the_gateway(machine, service):
    recording = f"{STATE}/recordings/data.csv"
    service.start(SITE + "[shm]\n")
    machine.run("systemctl start lwgate-record")
    machine.until(f"grep ,rtd.2,21. {recording}")
    machine.run("systemctl restart lwgate")
    machine.until(f"sed -n '/,stale,/,$p' {recording} | grep ,rtd.2,21.")


def test_serial_ports_of_any_driver_and_at_any_time(machine, service):
    """hvc0 stands for the ports of embedded processors, such as ttymxc and ttySC."""
    ports = ["ttyS2", "hvc0", "ttyUSB0"]
    machine.run("chgrp dialout /dev/hvc0; chmod 660 /dev/hvc0")
    keys = "parity = none\nframe_gap = 1s\n"
    sections = [f"[modbus {port}]\nserial = /dev/{port}\n{keys}" for port in ports]
    service.start(SITE + "".join(sections))
    service.wait_for_log("/dev/ttyUSB0: the device is not there")
    for module in USB_SERIAL:
        machine.run(f"./busybox insmod {module}.ko")
    service.wait_for_log("/dev/ttyUSB0 is back")
    for port in ports:
        machine.ports[port].sendall(bytes.fromhex("01 03 00 00 00 01 84 0A"))
        with machine.ports[port].makefile("rb") as line:
            assert line.read(7) == bytes.fromhex("01 03 02 4C 57 CD 7A"), port


def test_the_log_tells_a_sandbox_from_a_missing_group(machine, service):
    machine.run("chgrp root /dev/hvc0")
    service.start(SITE + "[modbus more]\nserial = /dev/hvc0\n")
    service.wait_for_log("usually dialout")
    machine.write(f"{DROP_INS}/closed.conf", "[Service]\nDevicePolicy=closed\n")
    service.start(SITE + "[modbus more]\nserial = /dev/ttyS2\n")
    service.wait_for_log("DeviceAllow")


def test_removing_keeps_the_data_and_purging_does_not(machine, service):
    service.start()
    machine.run(f"dpkg --remove lwgate; test -s {STATE}/numbering")
    assert service.show("ActiveState") == "inactive"
    machine.run(f"dpkg --purge lwgate; test ! -e {STATE} -a ! -e /etc/lwgate")
    machine.run("dpkg -i later.deb")
