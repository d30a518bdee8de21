//! A PTP hardware clock (PHC), `/dev/ptpN`, through the ioctls of `linux/ptp_clock.h`.
//!
//! tockd reads the clock against the host's, and has it timestamp the edges on its pins. It never
//! steers the clock.

use std::fs::File;
use std::io::{self, Read};
use std::mem::zeroed;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use libc::{
    ptp_clock_caps, ptp_clock_time, ptp_extts_request, ptp_pin_desc, ptp_sys_offset,
    ptp_sys_offset_extended, ptp_sys_offset_precise,
};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::clock;
use crate::time::nic_clock::CrossStamp;
use crate::time::{Nic, Real, Stamp};

/// How many readings are asked for at once. Only the quickest is used.
const READINGS: u32 = 9;
/// The uncertainty, in seconds, that is assumed of a cross-timestamp taken by the hardware.
const PRECISE_UNCERTAINTY: f64 = 10e-9;

// The flags of a `ptp_extts_request`, which libc lacks.
const PTP_ENABLE_FEATURE: u32 = 1 << 0;
const PTP_RISING_EDGE: u32 = 1 << 1;
const PTP_FALLING_EDGE: u32 = 1 << 2;

/// `struct ptp_extts_event`, with its time written out. libc's keeps `index` private.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct PtpExttsEvent {
    sec: i64,
    nsec: u32,
    reserved: u32,
    index: u32,
    flags: u32,
    rsv: [u32; 2],
}

nix::ioctl_read_bad!(get_caps, libc::PTP_CLOCK_GETCAPS, ptp_clock_caps);
nix::ioctl_write_ptr_bad!(pin_setfunc, libc::PTP_PIN_SETFUNC, ptp_pin_desc);
nix::ioctl_write_ptr_bad!(extts_request, libc::PTP_EXTTS_REQUEST, ptp_extts_request);
nix::ioctl_write_ptr_bad!(extts_request2, libc::PTP_EXTTS_REQUEST2, ptp_extts_request);
nix::ioctl_readwrite_bad!(sys_offset, libc::PTP_SYS_OFFSET, ptp_sys_offset);
nix::ioctl_readwrite_bad!(
    sys_offset_extended,
    libc::PTP_SYS_OFFSET_EXTENDED,
    ptp_sys_offset_extended
);
nix::ioctl_readwrite_bad!(
    sys_offset_precise,
    libc::PTP_SYS_OFFSET_PRECISE,
    ptp_sys_offset_precise
);

/// The edges that a channel is asked to timestamp.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EdgeRequest {
    pub rising: bool,
    pub falling: bool,
    /// A driver should refuse a strict request that it cannot meet exactly. Otherwise the edges are
    /// only a hint.
    pub is_strict: bool,
}

pub struct PtpClock {
    file: File,
    /// The number of channels for external timestamps.
    pub channels: u32,
    /// The number of programmable pins.
    pub pins: u32,
}

impl PtpClock {
    /// Fails if `file` is not a PTP clock.
    pub fn new(file: File) -> io::Result<Self> {
        // SAFETY: the structure is plain integers, for which zero is valid.
        let mut capabilities: ptp_clock_caps = unsafe { zeroed() };
        // SAFETY: the pointer is to a live value of the type that the ioctl writes.
        unsafe { get_caps(file.as_raw_fd(), &mut capabilities) }?;
        Ok(Self {
            file,
            channels: capabilities.n_ext_ts as u32,
            pins: capabilities.n_pins as u32,
        })
    }

    /// Reads the PHC and the host's clock together, by the best method that the driver has.
    /// Returns the name of that method too.
    pub fn cross_stamp(&self) -> io::Result<(CrossStamp, &'static str)> {
        if let Ok(reading) = self.read_precise() {
            return Ok((reading, "precise"));
        }
        if let Ok(readings) = self.read_extended() {
            return Ok((quickest(readings.ts.into_iter())?, "extended"));
        }
        // Here the host's and the PHC's times alternate, so neighbours share a time of the host's.
        let times = self.read_basic()?.ts;
        let readings = times.windows(3).step_by(2).flat_map(<[_; 3]>::try_from);
        Ok((quickest(readings)?, "basic"))
    }

    /// The hardware latches both clocks at one instant.
    fn read_precise(&self) -> nix::Result<CrossStamp> {
        // SAFETY: the structure is plain integers, for which zero is valid.
        let mut reading: ptp_sys_offset_precise = unsafe { zeroed() };
        // SAFETY: the pointer is to a live value of the type that the ioctl takes.
        unsafe { sys_offset_precise(self.file.as_raw_fd(), &mut reading) }?;
        Ok(CrossStamp {
            nic: to_stamp(reading.device),
            raw: to_stamp(reading.sys_monoraw),
            uncertainty: PRECISE_UNCERTAINTY,
        })
    }

    /// The driver reads the host's clock just before and after it latches the PHC.
    fn read_extended(&self) -> nix::Result<ptp_sys_offset_extended> {
        // SAFETY: the structure is plain integers, for which zero is valid.
        let mut readings: ptp_sys_offset_extended = unsafe { zeroed() };
        readings.n_samples = READINGS;
        // SAFETY: the pointer is to a live value of the type that the ioctl takes.
        unsafe { sys_offset_extended(self.file.as_raw_fd(), &mut readings) }?;
        Ok(readings)
    }

    /// The kernel reads the host's clock before and after each whole call to the driver.
    fn read_basic(&self) -> nix::Result<ptp_sys_offset> {
        // SAFETY: the structure is plain integers, for which zero is valid.
        let mut readings: ptp_sys_offset = unsafe { zeroed() };
        readings.n_samples = READINGS;
        // SAFETY: the pointer is to a live value of the type that the ioctl takes. It is mutable
        // because this ioctl writes, although its number says that it only reads.
        unsafe { sys_offset(self.file.as_raw_fd(), &mut readings) }?;
        Ok(readings)
    }

    /// Gives `pin` to `channel`, for external timestamps. On a clock without programmable pins,
    /// `pin` is the number of the channel itself.
    pub fn assign_pin(&self, pin: u32, channel: u32) -> io::Result<()> {
        if self.pins == 0 && pin == channel {
            return Ok(());
        }
        // SAFETY: the structure is plain integers, for which zero is valid.
        let mut description: ptp_pin_desc = unsafe { zeroed() };
        description.index = pin;
        description.func = libc::PTP_PF_EXTTS;
        description.chan = channel;
        // SAFETY: the pointer is to a live value of the type that the ioctl reads.
        unsafe { pin_setfunc(self.file.as_raw_fd(), &description) }?;
        Ok(())
    }

    /// Has the clock timestamp edges on `channel`.
    pub fn enable_channel(&self, channel: u32, wanted: EdgeRequest) -> io::Result<()> {
        let flag = |is_set: bool, flag: u32| if is_set { flag } else { 0 };
        let request = ptp_extts_request {
            index: channel,
            flags: PTP_ENABLE_FEATURE
                | flag(wanted.rising, PTP_RISING_EDGE)
                | flag(wanted.falling, PTP_FALLING_EDGE),
            rsv: [0; 2],
        };
        let ioctl = if wanted.is_strict {
            extts_request2
        } else {
            extts_request
        };
        // SAFETY: the pointer is to a live value of the type that either ioctl reads.
        unsafe { ioctl(self.file.as_raw_fd(), &request) }?;
        Ok(())
    }

    /// Waits up to `timeout` for an edge, and returns its channel and its time.
    pub fn next_edge(&mut self, timeout: Duration) -> io::Result<Option<(u32, Stamp<Nic>)>> {
        if !super::wait_readable(self.file.as_fd(), timeout) {
            return Ok(None);
        }
        let mut event = PtpExttsEvent::new_zeroed();
        self.file.read_exact(event.as_mut_bytes())?;
        let time = Stamp::from_parts(event.sec, event.nsec.into());
        Ok(Some((event.index, time)))
    }
}

fn to_stamp<Clock: Copy>(time: ptp_clock_time) -> Stamp<Clock> {
    Stamp::from_parts(time.sec, time.nsec.into())
}

/// The reading that took least time, and so is the most certain. Each reading is three times: the
/// host's CLOCK_REALTIME, the PHC, and CLOCK_REALTIME again.
fn quickest(readings: impl Iterator<Item = [ptp_clock_time; 3]>) -> io::Result<CrossStamp> {
    let now = clock::read();
    let to_cross_stamp = |[before, phc, after]: [ptp_clock_time; 3]| {
        let before = to_stamp::<Real>(before);
        let after = to_stamp::<Real>(after);
        CrossStamp {
            raw: now.raw_of_real(before.midpoint(after)),
            nic: to_stamp(phc),
            uncertainty: after.since(before).abs() / 2.0,
        }
    };
    readings
        .take(READINGS as usize)
        .map(to_cross_stamp)
        .min_by(|a, b| a.uncertainty.total_cmp(&b.uncertainty))
        .ok_or_else(|| io::Error::other("the clock gave no reading"))
}
