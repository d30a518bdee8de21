//! A worker without its rings.

use arc_swap::ArcSwap;
use zerocopy::IntoBytes;

use crate::auth::{KeyFormat, parse_keys};
use crate::config::Settings;
use crate::nts::cookie::{Nonces, Secret};
use crate::respond::arrival::Card;
use crate::respond::departure::Forecaster;
use crate::respond::frames::{FrameBatch, Setting};
use crate::respond::{BATCH, Commons, Moment, Policy, Responder};
use crate::stats::Tally;
use crate::sys::clock;
use crate::time::seqlock::{Reader, seqlock};
use crate::time::snapshot::Snapshot;
use crate::wire::frame;
use crate::wire::kernel::Arrival;

pub struct FramePath {
    responder: Responder,
    policy: ArcSwap<Policy>,
    snapshot: Reader<Snapshot>,
    batch: FrameBatch,
    forecaster: Forecaster,
}

impl Default for FramePath {
    /// The default settings, with a key of each kind and NTS.
    fn default() -> Self {
        let keys =
            parse_keys("1 MD5 a\n2 SHA1 b\n3 SHA256 c\n4 AES128 0123456789abcdef", Some(KeyFormat::Chrony)).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        Self {
            responder: Responder::new(Commons::new(&mut random), Tally::default(), random, Nonces(0)),
            policy: ArcSwap::from_pointee(Policy::new(&Settings::default(), keys, Some(Secret([1; 32])))),
            snapshot: seqlock(Snapshot::example(1_900_000_000, None, false)).1,
            batch: FrameBatch::default(),
            forecaster: Forecaster::default(),
        }
    }
}

impl FramePath {
    /// What the XDP program puts in front of a frame that arrives now.
    pub fn arrival() -> Vec<u8> {
        Arrival { monotonic: clock::read().mono.nanos() as u64, hardware: 0 }.as_bytes().into()
    }

    /// An IPv4 frame from 10.64.0.0.
    pub fn frame(payload: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        frame::build(
            &mut bytes,
            [[2; 6], [4; 6]],
            [([10, 64, 0, 0], 4000).into(), ([192, 0, 2, 1], 123).into()],
            payload,
        );
        bytes
    }

    /// All that a worker does between its two rings, clock readings included.
    pub fn answer(&mut self, frames: &mut [&mut [u8]]) -> [usize; BATCH] {
        let (clocks, policy) = (clock::read(), self.policy.load());
        let moment = Moment::new(self.snapshot.latest(), clocks.raw);
        let setting = Setting { policy: &policy, moment, clocks, card: Card::default(), interface: 1 };
        self.batch.prepare(&mut self.responder, &setting, frames);
        let ((replies, signed), now) = (self.batch.pending, clock::raw());
        let lengths =
            self.batch.finish(&self.responder, &setting, frames, now, self.forecaster.forecast(now, replies, signed));
        self.forecaster.observe_finishing(clock::raw().nanos_since(now), replies, signed);
        lengths
    }
}
