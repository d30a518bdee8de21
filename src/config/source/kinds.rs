//! The table of kinds of source. Code that needs to tell kinds apart reads a column of this table.
//!
//! Only two functions match on [`Kind`] itself, because they name code in the layers above this
//! one: `refclock::decoder_for` and `sources::driver_for`. Neither has a wildcard arm.
//!
//! # Adding a kind of source
//!
//! 1. Here, add a line to `kinds!` and write its [`Row`]. From then on the compiler asks for
//!    every column, and for an arm in each of the two functions.
//! 2. Write the decoder in a file of `src/refclock/`. A serial timecode implements
//!    `TimecodeFormat`, and gets PPS handling from `SerialReceiver`. A code that is carried by
//!    pulses, like WWVB's, implements `Decoder`, and can find its pulses with `PulseTrains`. Add
//!    its `mod` line and its arm of `decoder_for` in `src/refclock/mod.rs`. That arm must pass on
//!    the `delay` and `error` options and `Row::timing`, which the compiler does not check.
//! 3. Add its arm of `driver_for` in `src/sources/mod.rs`. `SerialDriver` and `PulseDriver`
//!    serve those two families as they are. Other hardware needs a file in `src/sources/` that
//!    implements `Driver`.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Error, Result, bail, ensure};

use super::options::{NO_CARRIER_LINE, OptionName as Opt, Pps, number_within};
use super::properties::{
    AssociationMode, Class, ClockSourceCode, Fitness, HostClock, Identity, LeapNotice, Timing,
};
use crate::config::values::Host;

/// Everything that configuration, timekeeping and monitoring know about one kind of source.
pub struct Row {
    /// The `KIND` of `KIND:ADDRESS`, in lower case.
    pub spelling: &'static str,
    address: AddressForm,
    /// The options that the kind takes beside the common ones, in the order that errors list them.
    pub(super) options: &'static [Opt],
    pub class: Class,
    pub timing: Timing,
    pub fitness: Fitness,
    pub leap_notice: LeapNotice,
    pub clock_source_code: ClockSourceCode,
}

/// What may follow a kind's spelling and its colon.
enum AddressForm {
    Required {
        example: &'static str,
        parse: fn(&str) -> Result<Kind>,
    },
    /// Only `*`. Traces use this form, and it is not suggested to operators.
    Star(Kind),
    Nothing(Kind),
}

/// Makes the enum, the list of rows and the link between them from one list, so that no kind can
/// be missing from any of the three.
macro_rules! kinds {
    ($($(#[$doc:meta])* $variant:ident $(($address:ty))? => $row:ident,)*) => {
        /// A kind of source, with its address.
        #[derive(Clone, Debug, PartialEq)]
        pub enum Kind {
            $($(#[$doc])* $variant $(($address))?,)*
        }

        static ROWS: &[&Row] = &[$(&$row,)*];

        impl Kind {
            pub fn row(&self) -> &'static Row {
                match self {
                    $(Self::$variant { .. } => &$row,)*
                }
            }
        }
    };
}

kinds! {
    /// A GNSS receiver that sends NMEA or UBX to this serial port.
    Gps(PathBuf) => GPS,
    /// A clock that sends Spectracom format 0, 1 or 2 to this serial port.
    Spectracom(PathBuf) => SPECTRACOM,
    /// A radio module that gives WWVB's amplitude code as pulses.
    Wwvb(Pps) => WWVB,
    /// A PPS signal without a timecode, whose seconds the other sources number.
    Pps(Pps) => PPS,
    /// The shared memory segment with this unit number, as gpsd writes it.
    Shm(u8) => SHM,
    /// A Unix socket, to which gpsd sends samples in chrony's SOCK format.
    Sock(PathBuf) => SOCK,
    /// A PTP hardware clock that something else keeps on TAI.
    Phc(PathBuf) => PHC,
    /// An upstream server.
    Ntp(Host) => NTP,
    /// A slot for a symmetric peer that is not configured. It comes before `Peer`, which would
    /// otherwise take its `*` for a host name.
    Passive => PASSIVE,
    /// A configured symmetric peer.
    Peer(Host) => PEER,
    /// Whichever server broadcasts on this interface.
    Broadcast(String) => BROADCAST,
    /// The host's clock, while another daemon keeps it synchronised.
    System => SYSTEM,
    /// The host's clock, whatever it says.
    Local => LOCAL,
}

static GPS: Row = Row {
    spelling: "gps",
    address: AddressForm::Required {
        example: "/dev/ttyS0",
        parse: |port| Ok(Kind::Gps(port.into())),
    },
    options: &[
        Opt::Baud,
        Opt::Pps,
        Opt::Edge,
        Opt::Width,
        Opt::Delay,
        Opt::SentenceDelay,
        Opt::Error,
        Opt::RefId,
        Opt::Stratum,
        Opt::UbxPoll,
        Opt::PassiveAntenna,
    ],
    class: Class::ReferenceClock(Identity::primary(b"GPS\0")),
    timing: Timing {
        // A sentence follows the instant that it names by anything up to a second.
        usual_delay: 0.25,
        uncalibrated_error: 0.8,
        calibrated_error: 0.15,
    },
    fitness: Fitness::REFERENCE_CLOCK,
    leap_notice: LeapNotice::DatedMessage,
    clock_source_code: ClockSourceCode::Satellite,
};

static SPECTRACOM: Row = Row {
    spelling: "spectracom",
    address: AddressForm::Required {
        example: "/dev/ttyS0",
        parse: |port| Ok(Kind::Spectracom(port.into())),
    },
    options: &[
        Opt::Baud,
        Opt::Pps,
        Opt::Edge,
        Opt::Width,
        Opt::Delay,
        Opt::SentenceDelay,
        Opt::Error,
        Opt::RefId,
        Opt::Stratum,
        Opt::Year,
    ],
    class: Class::ReferenceClock(Identity::primary(b"SPEC")),
    timing: Timing {
        // The first byte is on time, but old units send it 10 ms late, and USB adds 16 ms.
        usual_delay: 0.0,
        uncalibrated_error: 0.05,
        calibrated_error: 0.05,
    },
    fitness: Fitness::REFERENCE_CLOCK,
    leap_notice: LeapNotice::Flag,
    clock_source_code: ClockSourceCode::Satellite,
};

static WWVB: Row = Row {
    spelling: "wwvb",
    address: AddressForm::Required {
        example: "/dev/pps0",
        parse: |input| Ok(Kind::Wwvb(input_without_port(input)?)),
    },
    options: &[Opt::Delay, Opt::Error, Opt::RefId],
    class: Class::ReferenceClock(Identity::primary(b"WWVB")),
    timing: Timing {
        // The signal's path and the module's filter delay each edge by tens of milliseconds.
        usual_delay: 0.0,
        uncalibrated_error: 0.06,
        calibrated_error: 0.025,
    },
    fitness: Fitness {
        // A noisy signal takes a quarter of an hour to read.
        acquisition_time: 1200.0,
        ..Fitness::REFERENCE_CLOCK
    },
    leap_notice: LeapNotice::Flag,
    clock_source_code: ClockSourceCode::LowFrequencyRadio,
};

static PPS: Row = Row {
    spelling: "pps",
    address: AddressForm::Required {
        example: "/dev/pps0",
        parse: |input| Ok(Kind::Pps(input_without_port(input)?)),
    },
    options: &[
        Opt::Edge,
        Opt::Width,
        Opt::Delay,
        Opt::Error,
        Opt::RefId,
        Opt::Stratum,
    ],
    class: Class::BarePulse(Identity::primary(b"PPS\0")),
    timing: Timing::NO_TIMECODE,
    fitness: Fitness::REFERENCE_CLOCK,
    leap_notice: LeapNotice::DatedMessage,
    clock_source_code: ClockSourceCode::Satellite,
};

const WRITER_OPTIONS: &[Opt] = &[
    Opt::Pps,
    Opt::Edge,
    Opt::Width,
    Opt::Delay,
    Opt::SentenceDelay,
    Opt::Error,
    Opt::RefId,
    Opt::Stratum,
];

static SHM: Row = Row {
    spelling: "shm",
    address: AddressForm::Required {
        example: "0",
        parse: |unit| Ok(Kind::Shm(number_within(unit, 0..=255).context("the unit")?)),
    },
    options: WRITER_OPTIONS,
    class: Class::ReferenceClock(Identity::primary(b"SHM\0")),
    timing: Timing::NO_TIMECODE,
    fitness: Fitness::REFERENCE_CLOCK,
    leap_notice: LeapNotice::Flag,
    clock_source_code: ClockSourceCode::Satellite,
};

static SOCK: Row = Row {
    spelling: "sock",
    address: AddressForm::Required {
        example: "/run/chrony.ttyS0.sock",
        parse: |path| Ok(Kind::Sock(path.into())),
    },
    options: WRITER_OPTIONS,
    class: Class::ReferenceClock(Identity::primary(b"SOCK")),
    timing: Timing::NO_TIMECODE,
    fitness: Fitness::REFERENCE_CLOCK,
    leap_notice: LeapNotice::Flag,
    clock_source_code: ClockSourceCode::Satellite,
};

static PHC: Row = Row {
    spelling: "phc",
    address: AddressForm::Required {
        example: "/dev/ptp0",
        parse: |path| Ok(Kind::Phc(path.into())),
    },
    options: &[Opt::Delay, Opt::Error, Opt::RefId, Opt::Tai, Opt::Stratum],
    class: Class::ReferenceClock(Identity::primary(b"PHC\0")),
    timing: Timing::NO_TIMECODE,
    fitness: Fitness::REFERENCE_CLOCK,
    leap_notice: LeapNotice::DatedMessage,
    clock_source_code: ClockSourceCode::Satellite,
};

static NTP: Row = Row {
    spelling: "ntp",
    address: AddressForm::Required {
        example: "ntp.example.net",
        parse: |host| Ok(Kind::Ntp(host.parse()?)),
    },
    options: &[
        Opt::Key,
        Opt::Nts,
        Opt::MinPoll,
        Opt::MaxPoll,
        Opt::Iburst,
        Opt::Pool,
        Opt::Trust,
        Opt::Ipv4,
        Opt::Ipv6,
    ],
    class: Class::Network(AssociationMode::Client),
    timing: Timing::NO_TIMECODE,
    fitness: Fitness::NETWORK,
    leap_notice: LeapNotice::Flag,
    clock_source_code: ClockSourceCode::Ntp,
};

static PASSIVE: Row = Row {
    spelling: "peer",
    address: AddressForm::Star(Kind::Passive),
    options: &[Opt::Key, Opt::MinPoll, Opt::MaxPoll],
    class: Class::Network(AssociationMode::SymmetricPassive),
    timing: Timing::NO_TIMECODE,
    fitness: Fitness::NETWORK,
    leap_notice: LeapNotice::Flag,
    clock_source_code: ClockSourceCode::Ntp,
};

static PEER: Row = Row {
    spelling: "peer",
    address: AddressForm::Required {
        example: "192.0.2.2",
        parse: |host| Ok(Kind::Peer(host.parse()?)),
    },
    options: &[Opt::Key, Opt::MinPoll, Opt::MaxPoll, Opt::Ipv4, Opt::Ipv6],
    class: Class::Network(AssociationMode::SymmetricActive),
    timing: Timing::NO_TIMECODE,
    fitness: Fitness {
        // A peer answers at its own next poll.
        acquisition_time: 300.0,
        ..Fitness::NETWORK
    },
    leap_notice: LeapNotice::Flag,
    clock_source_code: ClockSourceCode::Ntp,
};

static BROADCAST: Row = Row {
    spelling: "broadcast",
    address: AddressForm::Required {
        example: "eth0",
        parse: |interface| Ok(Kind::Broadcast(interface.into())),
    },
    options: &[Opt::Key, Opt::Unauthenticated, Opt::Group],
    class: Class::Network(AssociationMode::BroadcastClient),
    timing: Timing::NO_TIMECODE,
    fitness: Fitness {
        // Servers usually broadcast every 64 s.
        acquisition_time: 300.0,
        ..Fitness::NETWORK
    },
    leap_notice: LeapNotice::Flag,
    clock_source_code: ClockSourceCode::Ntp,
};

static SYSTEM: Row = Row {
    spelling: "system",
    address: AddressForm::Nothing(Kind::System),
    options: &[Opt::Stratum, Opt::RefId],
    class: Class::HostClock(
        HostClock::Disciplined,
        Identity {
            reference_id: *b"SYS\0",
            // The kernel does not say how far its daemon is from a reference clock.
            stratum: 4,
        },
    ),
    timing: Timing::NO_TIMECODE,
    fitness: Fitness::HOST_CLOCK,
    leap_notice: LeapNotice::Flag,
    clock_source_code: ClockSourceCode::LocalNet,
};

static LOCAL: Row = Row {
    spelling: "local",
    address: AddressForm::Nothing(Kind::Local),
    options: &[Opt::Stratum, Opt::RefId],
    class: Class::HostClock(
        HostClock::Undisciplined,
        Identity {
            reference_id: *b"LOCL",
            stratum: 10,
        },
    ),
    timing: Timing::NO_TIMECODE,
    fitness: Fitness::HOST_CLOCK,
    leap_notice: LeapNotice::DatedMessage,
    clock_source_code: ClockSourceCode::LocalNet,
};

/// Parses the pulse input of a source that has no serial port, and so no DCD line.
fn input_without_port(address: &str) -> Result<Pps> {
    let input = address.parse()?;
    ensure!(input != Pps::Dcd, NO_CARRIER_LINE);
    Ok(input)
}

impl Kind {
    /// One value of every kind, with its example address, in the table's order.
    pub fn examples() -> impl Iterator<Item = Self> {
        ROWS.iter().filter_map(|row| match &row.address {
            AddressForm::Required { example, parse } => parse(example).ok(),
            AddressForm::Star(kind) | AddressForm::Nothing(kind) => Some(kind.clone()),
        })
    }

    /// This server's part in the association, if the source is on the network.
    pub fn association_mode(&self) -> Option<AssociationMode> {
        match self.row().class {
            Class::Network(mode) => Some(mode),
            Class::ReferenceClock(_) | Class::BarePulse(_) | Class::HostClock(..) => None,
        }
    }

    /// How far the host's clock is trusted, if that is what the source reads.
    pub fn host_clock(&self) -> Option<HostClock> {
        match self.row().class {
            Class::HostClock(trust, _) => Some(trust),
            Class::ReferenceClock(_) | Class::BarePulse(_) | Class::Network(_) => None,
        }
    }

    pub fn is_network(&self) -> bool {
        self.association_mode().is_some()
    }

    pub fn is_bare_pulse(&self) -> bool {
        matches!(self.row().class, Class::BarePulse(_))
    }

    pub fn hears_broadcasts(&self) -> bool {
        self.association_mode() == Some(AssociationMode::BroadcastClient)
    }

    /// Whether the source is a slot that stays empty until an unconfigured peer calls.
    pub fn is_passive_peer(&self) -> bool {
        self.association_mode() == Some(AssociationMode::SymmetricPassive)
    }

    /// Whether the source's time is arbitrary, and not known to be UTC.
    pub fn is_undisciplined(&self) -> bool {
        self.host_clock() == Some(HostClock::Undisciplined)
    }
}

impl FromStr for Kind {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (spelling, address) = text.split_once(':').unwrap_or((text, ""));
        for row in ROWS {
            if !row.spelling.eq_ignore_ascii_case(spelling) {
                continue;
            }
            match &row.address {
                AddressForm::Required { example, parse } => {
                    ensure!(
                        !address.is_empty(),
                        "it needs an address, as in {spelling}:{example}"
                    );
                    return parse(address);
                }
                AddressForm::Star(kind) if address == "*" => return Ok(kind.clone()),
                AddressForm::Nothing(kind) if address.is_empty() => return Ok(kind.clone()),
                AddressForm::Star(_) | AddressForm::Nothing(_) => {}
            }
        }
        bail!("unknown kind; use {}", list_of_spellings())
    }
}

/// The kinds that an operator can name, as in "gps:, ntp:, system or local".
fn list_of_spellings() -> String {
    let mut spellings = Vec::new();
    for row in ROWS {
        match row.address {
            AddressForm::Required { .. } => spellings.push(format!("{}:", row.spelling)),
            AddressForm::Nothing(_) => spellings.push(row.spelling.into()),
            AddressForm::Star(_) => {}
        }
    }
    let last = spellings.pop().unwrap_or_default();
    format!("{} or {last}", spellings.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_parses_its_example_to_its_own_kind() {
        assert_eq!(Kind::examples().count(), ROWS.len());
        for (kind, row) in Kind::examples().zip(ROWS) {
            assert!(std::ptr::eq(kind.row(), *row), "{kind:?}");
        }
        assert_eq!("peer:*".parse::<Kind>().unwrap(), Kind::Passive);
    }
}
