//! A NIC that has been asked for hardware timestamps: its clock, its corrections, and its record.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use crossbeam::utils::CachePadded;

use crate::protocol::ptp::Transport;
use crate::responder::Policy;
use crate::responder::arrival::{NicTimestamps, StampCounts, WireCorrection};
use crate::sys::nic::Nic;
use crate::time::nic_clock::NicMap;
use crate::time::seqlock::Reader;
use crate::time::{Raw, Stamp};

#[derive(Default)]
struct SharedCorrection {
    nanos_per_byte: AtomicI64,
    receive_latency: AtomicI64,
    transmit_latency: AtomicI64,
}

#[derive(Default)]
struct SharedCounts {
    hardware: AtomicU64,
    missed: AtomicU64,
}

#[derive(Clone)]
pub struct TimestampingNic {
    pub nic: Nic,
    pub map: Reader<NicMap>,
    /// Whether it timestamps nothing but PTP event messages.
    pub is_ptp_only: bool,
    correction: Arc<CachePadded<SharedCorrection>>,
    counts: Arc<CachePadded<SharedCounts>>,
}

impl TimestampingNic {
    pub fn new(nic: Nic, map: Reader<NicMap>) -> Self {
        Self {
            nic,
            map,
            is_ptp_only: false,
            correction: Arc::default(),
            counts: Arc::default(),
        }
    }

    /// The parts are independent, so a reader that sees only some of a change is still right.
    pub fn set_correction(&self, correction: WireCorrection) {
        let shared = &self.correction;
        shared
            .nanos_per_byte
            .store(correction.nanos_per_byte, Relaxed);
        shared
            .receive_latency
            .store(correction.receive_latency, Relaxed);
        shared
            .transmit_latency
            .store(correction.transmit_latency, Relaxed);
    }

    fn can_stamp(&self, transport: Transport) -> bool {
        transport == Transport::Ptp || !self.is_ptp_only
    }

    /// What a batch that is answered at `now` needs in order to use this NIC's timestamps.
    pub fn for_batch(
        &mut self,
        policy: &Policy,
        now: Stamp<Raw>,
        transport: Transport,
    ) -> NicTimestamps {
        let correction = WireCorrection {
            nanos_per_byte: self.correction.nanos_per_byte.load(Relaxed),
            receive_latency: self.correction.receive_latency.load(Relaxed),
            transmit_latency: self.correction.transmit_latency.load(Relaxed),
        };
        let mut timestamps = NicTimestamps::new(self.map.latest(), correction, policy, now);
        timestamps.is_required &= self.can_stamp(transport);
        timestamps
    }

    /// Whether the NIC's clock can be followed at present.
    pub fn is_followed(&self, now: Stamp<Raw>) -> bool {
        self.map.current().is_current(now)
    }

    /// A request that the NIC could never have timestamped is no miss.
    pub fn add_counts(&self, counts: StampCounts, transport: Transport) {
        if counts != StampCounts::default() && self.can_stamp(transport) {
            self.counts.hardware.fetch_add(counts.hardware, Relaxed);
            self.counts.missed.fetch_add(counts.missed, Relaxed);
        }
    }

    /// The workers' counts. An XDP program that answers in the kernel has its own.
    pub fn counts(&self) -> StampCounts {
        StampCounts {
            hardware: self.counts.hardware.load(Relaxed),
            missed: self.counts.missed.load(Relaxed),
        }
    }
}
