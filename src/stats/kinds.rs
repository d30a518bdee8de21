//! The categories under which a request is counted, with their names in the status and metrics.

use crate::protocol::kernel;

/// Declares enums whose variants index an array of counters, each with a name for its counter.
macro_rules! kinds {
    ($(
        $(#[$doc:meta])*
        $kind:ident { $($(#[$variant_doc:meta])* $variant:ident: $name:literal,)* }
    )*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum $kind {
            $($(#[$variant_doc])* $variant,)*
        }

        impl $kind {
            /// The variants' names, in the order of their counters.
            pub const NAMES: &[&str] = &[$($name,)*];
        }
    )*};
}

kinds! {
    /// What became of a request. Each has exactly one outcome, and the first four are replies.
    Outcome {
        Time: "time",
        Unsynchronised: "unsynchronised",
        /// A kiss-o'-death with the code RATE.
        RateKiss: "rate_kiss",
        /// A kiss-o'-death with the code NTSN.
        NtsKiss: "nts_kiss",
        /// Dropped by the rate limit.
        Limited: "limited",
        /// Dropped by the access rules.
        Denied: "denied",
        Malformed: "malformed",
        Ignored: "ignored",
        Unauthentic: "unauthentic",
        TooOld: "too_old",
        NoHardwareStamp: "no_hardware_stamp",
        SendFailed: "send_failed",
        /// Passed from the worker to another thread.
        Forwarded: "forwarded",
    }
    /// What took the receive timestamp: the NIC, XDP, the kernel's socket layer or the worker.
    StampKind {
        Hardware: "hardware",
        Xdp: "xdp",
        Socket: "socket",
        Worker: "worker",
    }
    /// The optional features that a reply can use, any number at once.
    Feature {
        Key: "key",
        Nts: "nts",
        Interleaved: "interleaved",
        /// The NIC reported the reply's transmit timestamp.
        HardwareDeparture: "hardware_departure",
        /// The request came inside a PTP message.
        Ptp: "ptp",
    }
}

impl Outcome {
    /// How many outcomes, from the first on, are replies.
    pub const REPLIES: usize = Self::Limited as usize;
}

// The XDP program indexes the same counters by its own constants.
const _: () = assert!(
    Outcome::Time as u32 == kernel::OUTCOME_TIME
        && Outcome::Limited as u32 == kernel::OUTCOME_LIMITED
        && Outcome::Denied as u32 == kernel::OUTCOME_DENIED
        && StampKind::Hardware as u32 == kernel::STAMP_HARDWARE
        && StampKind::Xdp as u32 == kernel::STAMP_XDP
);
