//! Associations with other NTP servers, free of I/O: packets go in, and samples come out.
//!
//! A packet becomes a sample only if it passes the eight tests of RFC 1305 section 3.4.4. Tests 1
//! to 3 are also the checks of the on-wire protocol in RFC 5905 section 8.
//!
//! | Test | The packet must                           | [`Rejection`]      | Checked in        |
//! |------|-------------------------------------------|--------------------|-------------------|
//! | 1    | not repeat an earlier one                 | `Duplicate`        | each mode's file  |
//! | 2    | echo our last transmit timestamp          | `Bogus`            | each mode's file  |
//! | 3    | have no zero timestamp                    | `ZeroTimestamp`    | `round_trip.rs`   |
//! | 4    | give a plausible delay and dispersion     | `ImpossibleDelay`  | `measure.rs`      |
//! | 5    | be authentic                              | `Unauthentic`      | `credentials.rs`  |
//! | 6    | come from a synchronised clock            | `Unsynchronised`   | `measure.rs`      |
//! | 7    | have a usable stratum                     | `BadStratum`       | `measure.rs`      |
//! | 8    | have a sane root delay and dispersion     | `BadRootDistance`  | `measure.rs`      |
//!
//! The modes' files are `exchange.rs` for client mode, `symmetric.rs` and `broadcast.rs`.

pub mod broadcast;
mod credentials;
pub mod exchange;
mod measure;
mod peer;
mod poll;
mod rejection;
mod round_trip;
mod symmetric;

#[cfg(test)]
mod tests;

pub use credentials::Credentials;
pub use measure::Local;
pub use peer::Association;
pub use rejection::Rejection;
pub use round_trip::RoundTrip;
#[cfg(test)]
pub use {peer::agrees_with_clock, poll::Poll};
