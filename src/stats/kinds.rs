//! The ways in which a request is counted.

use crate::protocol::kernel;

macro_rules! kinds {
    ($($(#[$doc:meta])* $kind:ident { $($variant:ident: $name:literal,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum $kind {
            $($variant,)*
        }

        impl $kind {
            /// In the order of their counters.
            pub const NAMES: &[&str] = &[$($name,)*];
        }
    )*};
}

kinds! {
    /// Every request has exactly one. The first four are replies.
    Outcome {
        Time: "time",
        Unsynchronised: "unsynchronised",
        RateKiss: "rate_kiss",
        NtsKiss: "nts_kiss",
        Limited: "limited",
        Denied: "denied",
        Malformed: "malformed",
        Ignored: "ignored",
        Unauthentic: "unauthentic",
        TooOld: "too_old",
        NoHardwareStamp: "no_hardware_stamp",
        SendFailed: "send_failed",
        Forwarded: "forwarded",
    }
    /// Who stamped the arrival: the card, XDP, the kernel's socket layer, or the worker itself.
    StampKind {
        Hardware: "hardware",
        Xdp: "xdp",
        Socket: "socket",
        Worker: "worker",
    }
    Feature {
        Key: "key",
        Nts: "nts",
        Interleaved: "interleaved",
        HardwareDeparture: "hardware_departure",
    }
}

impl Outcome {
    pub const REPLIES: usize = Self::Limited as usize;
}

const _: () = assert!(
    Outcome::Time as u32 == kernel::OUTCOME_TIME
        && Outcome::Limited as u32 == kernel::OUTCOME_LIMITED
        && Outcome::Denied as u32 == kernel::OUTCOME_DENIED
        && StampKind::Hardware as u32 == kernel::STAMP_HARDWARE
        && StampKind::Xdp as u32 == kernel::STAMP_XDP
);
