//! Conditions that need an operator, as `status`, the log and the `tockd_alarm` metric show them.

use serde::{Deserialize, Serialize};

/// The spellings in JSON and in metric labels are part of the stable interface.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum AlarmKind {
    /// The NTS certificate is about to expire.
    Certificate,
    /// A source disagrees with the majority.
    Falseticker,
    /// A NIC that was asked for hardware timestamps gives none.
    HardwareStamps,
    /// The clock is running without a source.
    Holdover,
    /// The sources' time has jumped, and the clock has not followed.
    Jump,
    /// The leap file has expired, or disagrees with the sources.
    LeapFile,
    /// A receiver reports a bad antenna, jamming or spoofing.
    Receiver,
    /// The last reload was refused.
    Reload,
    /// A configured source, or its pulse, is not delivering.
    Source,
    /// An AF_XDP queue is starved or does not send, so the sockets have its requests.
    Xdp,
}

impl AlarmKind {
    pub const ALL: [Self; 10] = [
        Self::Certificate,
        Self::Falseticker,
        Self::HardwareStamps,
        Self::Holdover,
        Self::Jump,
        Self::LeapFile,
        Self::Receiver,
        Self::Reload,
        Self::Source,
        Self::Xdp,
    ];
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Alarm {
    pub kind: AlarmKind,
    pub text: String,
}
