//! What holds for every frame of one batch from AF_XDP.

use super::arrival::{Age, NicTimestamps};
use super::{Policy, ReplyTemplate};
use crate::protocol::kernel::Arrival;
use crate::protocol::steered;
use crate::stats::{Outcome, StampKind};
use crate::time::{Mono, Stamp};

pub struct BatchContext<'a> {
    pub policy: &'a Policy,
    pub template: ReplyTemplate,
    /// The template's instant on CLOCK_MONOTONIC, which is the clock that XDP reads.
    pub mono: Stamp<Mono>,
    pub nic: NicTimestamps,
    /// The index of the interface that the batch came by.
    pub interface: u32,
}

impl BatchContext<'_> {
    /// How long before the template's instant a frame of this length arrived.
    #[inline(always)]
    pub(super) fn age(&self, arrival: &Arrival, frame_length: usize) -> Result<Age, Outcome> {
        let software = Age {
            nanos: self.mono.nanos_since(steered::monotonic(arrival)),
            stamp: StampKind::Xdp,
        };
        let hardware = Stamp::new(arrival.hardware as i64);
        self.nic
            .age(Some(software), hardware, frame_length, self.template.raw)
    }
}
