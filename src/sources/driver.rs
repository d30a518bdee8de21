//! The trait that every kind of source implements, and what a driver is given to open itself.

use std::path::{Path, PathBuf};

use anyhow::Result;
use crossbeam::channel::{Receiver, Sender, bounded};

use super::feed::{Feed, Task};
use super::phc::Phc;
use crate::config::Settings;
use crate::config::source::{AssociationMode, Source, SourceId};
use crate::refclock::Timecode;
use crate::responder::inbox::ForwardedPacket;
use crate::sys::opener::Access;
use crate::workers::listeners::Listeners;

/// How many packets may wait for one source. More than this are dropped.
const MAILBOX_CAPACITY: usize = 16;

/// The I/O side of a kind of source. No method has a default, so each driver answers them all.
pub trait Driver {
    /// The devices that the source opens by path. They are listed before privileges are dropped,
    /// so that they can still be reopened afterwards.
    fn devices(&self, spec: &Source) -> Vec<Device>;

    /// What `tockd check` does for the source, once it has seen that the devices exist.
    fn check_action(&self) -> CheckAction<'_>;

    /// Makes the checks that `open` makes, but changes nothing. This is for `tockd check`.
    fn verify(&self, spec: &Source, settings: &Settings) -> Result<()>;

    /// Opens what the source needs, so that a mistake stops the start, and adds its threads to
    /// `setup`. They are started later, without privileges.
    fn open(&self, spec: &Source, feed: Feed, setup: &mut Setup<'_>) -> Result<()>;
}

/// A device's path, and how it is opened.
pub type Device = (PathBuf, Access);

pub enum CheckAction<'a> {
    Nothing,
    /// Listen on the port. Any port that `tockd check` listens on is searched for this timecode.
    Listen {
        port: &'a Path,
        timecode: Timecode,
    },
}

/// Where to deliver the packets of a source that shares the server's UDP port.
pub struct Mailbox {
    pub source: SourceId,
    pub mode: AssociationMode,
    pub packets: Sender<ForwardedPacket>,
}

/// The threads and mailboxes of the sources that have been opened.
#[derive(Default)]
pub struct Opened {
    pub tasks: Vec<Task>,
    pub mailboxes: Vec<Mailbox>,
}

/// What the drivers share while they are being opened.
pub struct Setup<'a> {
    pub settings: &'a Settings,
    pub listeners: &'a Listeners,
    /// The PTP hardware clocks in use. Each gets one thread, however many sources it serves.
    pub clocks: Vec<Phc>,
    pub opened: Opened,
}

impl Setup<'_> {
    pub fn add_task(&mut self, task: Task) {
        self.opened.tasks.push(task);
    }

    /// Asks for the packets that reach the server's port for a source in this mode.
    pub fn add_mailbox(
        &mut self,
        source: SourceId,
        mode: AssociationMode,
    ) -> Receiver<ForwardedPacket> {
        let (packets, receiver) = bounded(MAILBOX_CAPACITY);
        self.opened.mailboxes.push(Mailbox {
            source,
            mode,
            packets,
        });
        receiver
    }
}
