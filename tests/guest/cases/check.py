"""What `tockd check` makes of the devices."""

from rig.checks import XDP_READS_STAMPS, expect_in
from rig.network import CARD
from rig.processes import run


def case_finds_the_pps_device_and_the_card(bench):
    hardware = bench.plug_in()
    pty = bench.timecode()
    findings = run("tockd", "check", "--device", pty, "--interface", CARD, "--state-dir", bench.folder)
    expect_in(f"{hardware.pps}: pulses are arriving", findings)
    expect_in(f"{hardware.ptp}: can stamp pulses and has 2 pins", findings)
    expect_in(f"--source gps:{pty},baud=9600,pps={hardware.pps}", findings)
    offer = f"the card offers hardware stamps, by {hardware.ptp}"
    expect_in(offer if XDP_READS_STAMPS else "XDP cannot read hardware timestamps before Linux 6.3", findings)


def case_finds_the_serial_port_and_its_carrier_pulse(bench):
    bench.plug_in()
    port = bench.serial_timecode()
    expect_in(f"--source gps:{port},baud=9600,pps=dcd", run("tockd", "check", "--state-dir", bench.folder))
