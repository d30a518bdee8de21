//! A PTP hardware clock: read against the host's, and stamping edges on its pins. Never steered.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::clock;
use crate::time::nic_clock::CrossStamp;
use crate::time::{Nic, Real, Stamp};

const READINGS: usize = 9;
const PIN_STAMPS_EDGES: u32 = 1;
const ENABLE: u32 = 1;
const RISING: u32 = 2;
const FALLING: u32 = 4;

#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
struct Time {
    seconds: i64,
    nanos: u32,
    reserved: u32,
}

impl Time {
    fn stamp<C: Copy>(self) -> Stamp<C> {
        Stamp::from_parts(self.seconds, self.nanos.into())
    }
}

#[derive(FromBytes)]
#[repr(C)]
struct Readings<const TIMES: usize> {
    count: u32,
    reserved: [u32; 3],
    times: [Time; TIMES],
}

#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
struct PinEvent {
    time: Time,
    channel: u32,
    reserved: [u32; 3],
}

nix::ioctl_read!(get_abilities, b'=', 1, [u32; 20]);
nix::ioctl_write_ptr!(request_edges_loosely, b'=', 2, [u32; 4]);
nix::ioctl_write_ptr!(read_basic, b'=', 5, Readings<51>);
nix::ioctl_write_ptr!(set_pin, b'=', 7, [u32; 24]);
nix::ioctl_readwrite!(read_precise, b'=', 8, [Time; 4]);
nix::ioctl_readwrite!(read_extended, b'=', 9, Readings<75>);
nix::ioctl_write_ptr!(request_edges, b'=', 11, [u32; 4]);

pub struct PtpClock {
    file: File,
    pub channels: u32,
    pub pins: u32,
}

impl PtpClock {
    pub fn new(file: File) -> io::Result<Self> {
        let mut abilities = [0; 20];
        // SAFETY: the pointer is to a live array of the size that the ioctl writes.
        unsafe { get_abilities(file.as_raw_fd(), &mut abilities) }?;
        Ok(Self {
            file,
            channels: abilities[2],
            pins: abilities[5],
        })
    }

    /// By the best method that the driver has, whose name comes with it.
    pub fn cross_stamp(&self) -> io::Result<(CrossStamp, &'static str)> {
        let fd = self.file.as_raw_fd();
        let mut times = <[Time; 4]>::new_zeroed();
        // SAFETY: the pointer is to a live array of the size that the ioctl writes.
        if unsafe { read_precise(fd, &mut times) }.is_ok() {
            return Ok((
                CrossStamp {
                    nic: times[0].stamp(),
                    raw: times[2].stamp(),
                    doubt: 10e-9,
                },
                "precise",
            ));
        }
        let mut extended = Readings {
            count: READINGS as u32,
            ..Readings::new_zeroed()
        };
        // SAFETY: as above.
        if unsafe { read_extended(fd, &mut extended) }.is_ok() {
            return Ok((quickest(extended.times.chunks(3))?, "extended"));
        }
        let mut basic = Readings {
            count: READINGS as u32,
            ..Readings::new_zeroed()
        };
        // SAFETY: as above; this ioctl writes although its number says that it only reads.
        unsafe { read_basic(fd, &raw mut basic) }?;
        Ok((quickest(basic.times.windows(3).step_by(2))?, "basic"))
    }

    /// Has the clock stamp one kind of edge on `pin`, or both where the card insists. Gives the channel.
    pub fn stamp_edges(&self, pin: u32, edges: [bool; 2], taken: &[u32]) -> io::Result<u32> {
        let fd = self.file.as_raw_fd();
        let wanted = if edges[0] { RISING } else { 0 } | if edges[1] { FALLING } else { 0 };
        let mut result = Err(io::Error::other("the clock has no free channel for it"));
        // Some cards tie each pin to one channel, and those without pins number their channels.
        for channel in (0..self.channels)
            .filter(|channel| !taken.contains(channel) && (self.pins > 0 || *channel == pin))
        {
            let mut function = [0; 24];
            function[16..19].copy_from_slice(&[pin, PIN_STAMPS_EDGES, channel]);
            let request = |edges| [channel, ENABLE | edges, 0, 0];
            // SAFETY: each pointer is to a live array of the size that its ioctl reads.
            let attempt = unsafe {
                if self.pins > 0 {
                    set_pin(fd, &function)
                } else {
                    Ok(0)
                }
                .and_then(|_| {
                    request_edges(fd, &request(wanted))
                        .or_else(|_| request_edges(fd, &request(RISING | FALLING)))
                        .or_else(|_| request_edges_loosely(fd, &request(wanted)))
                })
            };
            result = attempt.map(|_| channel).map_err(Into::into);
            if result.is_ok() {
                break;
            }
        }
        result
    }

    /// The channel and time of the next edge.
    pub fn next_edge(&mut self, timeout: Duration) -> io::Result<Option<(u32, Stamp<Nic>)>> {
        if !super::wait_readable(self.file.as_fd(), timeout) {
            return Ok(None);
        }
        let mut event = PinEvent::new_zeroed();
        self.file.read_exact(event.as_mut_bytes())?;
        Ok(Some((event.channel, event.time.stamp())))
    }
}

/// Of readings that go host, card, host.
fn quickest<'a>(readings: impl Iterator<Item = &'a [Time]>) -> io::Result<CrossStamp> {
    let now = clock::read();
    let cross = |times: &[Time]| {
        let [before, after] = [times[0], times[2]].map(Time::stamp::<Real>);
        CrossStamp {
            raw: now.raw_of_real(before.midpoint(after)),
            nic: times[1].stamp(),
            doubt: after.since(before).abs() / 2.0,
        }
    };
    let best = readings
        .take(READINGS)
        .map(cross)
        .min_by(|a, b| a.doubt.total_cmp(&b.doubt));
    best.ok_or_else(|| io::Error::other("the clock gave no reading"))
}
