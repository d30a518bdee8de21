//! An XDP worker's path from request frames to reply frames, without its AF_XDP rings, so that it
//! can be timed and fuzzed.

use arc_swap::ArcSwap;

use crate::config::Settings;
use crate::protocol::auth::{KeyFormat, parse_keys};
use crate::protocol::kernel::Arrival;
use crate::protocol::nts::cookie::{Nonces, Secret};
use crate::protocol::{Endpoints, frame, steered};
use crate::responder::{BATCH, Policy, Responder, ResponderShared};
use crate::stats::Tally;
use crate::sys::clock;
use crate::time::seqlock::seqlock;
use crate::time::snapshot::Snapshot;
use crate::workers::batch_responder::{BatchResponder, QueueState, SendCall};

pub struct FramePath {
    responder: BatchResponder,
    policy: ArcSwap<Policy>,
    queue: QueueState,
}

impl Default for FramePath {
    /// The default settings, with a key of each kind and NTS.
    fn default() -> Self {
        let keys = parse_keys(
            "1 MD5 a\n2 SHA1 b\n3 SHA256 c\n4 AES128 0123456789abcdef",
            Some(KeyFormat::Chrony),
        )
        .unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        let responder = Responder::new(
            ResponderShared::new(&Settings::default(), &mut random),
            Tally::default(),
            random,
            Nonces::new(0),
        );
        let (_, snapshot) = seqlock(Snapshot::example(1_900_000_000, None, false));
        Self {
            responder: BatchResponder::new(responder, snapshot),
            policy: ArcSwap::from_pointee(Policy::new(
                &Settings::default(),
                keys,
                Some(Secret([1; 32])),
            )),
            queue: QueueState::default(),
        }
    }
}

impl FramePath {
    /// What the XDP program makes of a frame that arrives now.
    pub fn steer(frame: &[u8]) -> Vec<u8> {
        steered::steer(
            frame,
            Arrival {
                monotonic: clock::read().mono.nanos() as u64,
                hardware: 0,
            },
        )
    }

    /// An IPv4 frame from 10.64.0.0.
    pub fn frame(payload: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        let macs = Endpoints {
            source: [2; 6],
            destination: [4; 6],
        };
        let sockets = Endpoints {
            source: ([10, 64, 0, 0], 4000).into(),
            destination: ([192, 0, 2, 1], 123).into(),
        };
        frame::write(&mut bytes, macs, sockets, payload);
        bytes
    }

    /// Rewrites the frames as replies, and returns their lengths, with zero for no reply.
    pub fn answer(&mut self, frames: &mut [&mut [u8]]) -> [usize; BATCH] {
        let batch = self.responder.answer(&self.policy, &mut self.queue, frames);
        self.queue.learn_from_copying(&batch, SendCall::time(|| ()));
        batch.lengths
    }
}
